package yamlfile

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/bfd-agent/bfd-agent/platform/lab/labtest"
)

func TestFilesOfTinyItemsAreRefusedUnparsed(t *testing.T) {
	for _, item := range []string{"1,", "- 1\n", "[],", "{a: 1},", "? \n", "---\n", "a: 1\n", `"a":1,`} {
		err := checkItemCount([]byte(strings.Repeat(item, maxFileKeys+2)))
		if !strings.Contains(fmt.Sprint(err), "the limit is") {
			t.Errorf("%q gives %v", item, err)
		}
	}
	// The error is not the parser's, which the missing bracket would cause.
	var r Reader
	r.Document([]byte("sessions: [" + strings.Repeat("1,", maxListItems+1)))
	err := r.Err()
	if !strings.Contains(fmt.Sprint(err), "list items; the limit is") {
		t.Errorf("got %v", err)
	}

	session := fmt.Sprintf(`  - {name: a, peer: "2001:db8::2", local: "2001:db8::1", interface: eth0, tx: %v, rx: 1s, `+
		"multiplier: 3, auth: {type: simple, key-id: 1, secret: a, accept: [{key-id: 2, secret: b}]}}\n", time.Second)
	route := "  - {prefix: 10.0.0.0/8, via: 10.0.0.2}\n"
	const sessions, routes = 1 << 17, 1 << 18 // the configuration's limits
	labtest.Must(t, checkItemCount([]byte(strings.Repeat(session, sessions)+strings.Repeat(route, routes))))
}
