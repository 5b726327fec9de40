package tchook

import (
	"testing"

	"github.com/bfd-agent/bfd-agent/platform/lab"
)

func TestMain(m *testing.M) {
	_ = lab.Isolate() // without it, each test skips
	m.Run()
}
