package manual

import (
	"strings"
	"testing"
)

func TestAPageBecomesAManPage(t *testing.T) {
	got := forMan("# Title\n\n## Timers\n\n| Key | Default | Meaning |\n|---|---|---|\n"+
		"| `tx` | 200ms | See [this](#here) and [that](other.md#there) |\n| `a\\|b` | | Text |\n", "1")
	const want = "# TIMERS\n\n`tx`\n: See this and that (other.md). Default: 200ms.\n\n`a|b`\n: Text.\n"
	if !strings.Contains(got, want) || strings.Contains(got, "Title") {
		t.Errorf("got:\n%s", got)
	}
}
