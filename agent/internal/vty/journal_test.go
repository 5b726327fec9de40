package vty

import (
	"strings"
	"testing"
)

func TestAChangeIsRecordedWithoutItsKeys(t *testing.T) {
	run(t, "", func(r *rig) {
		r.sendFile("key chain k\n key 1\n  key-string sesame\nexit\nexit\n" +
			"bfd\n peer 10.0.0.2\n  authentication key-chain k\n exit\nexit\n")
		r.vtysh("configure", "bfd", "peer 10.0.0.2", "detect-multiplier 5")
		settle()
		r.keeper.mu.Lock()
		defer r.keeper.mu.Unlock()
		var text string
		for _, record := range r.records {
			text += record.String()
		}
		r.contains(text, "added 1 peer", "changed peer 10.0.0.2: multiplier")
		if len(r.records) != 2 || r.records[0].GetWho() == "" || strings.Contains(text, "sesame") {
			t.Errorf("the records are %s", text)
		}
	})
}
