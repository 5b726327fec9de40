package platform

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// The kernel is simulated here by its one quirk. TestOnlyTheRuleThatFailedGoes in
// cmd/e2e shows that Linux has it.
func TestExactlyTheWantedRulesRemain(t *testing.T) {
	rule := rapid.Custom(func(t *rapid.T) Rule {
		r := Rule{Priority: 100, Table: rapid.Uint32Range(7, 8).Draw(t, "table")}
		if rapid.Bool().Draw(t, "from") {
			r.From = netip.MustParsePrefix("10.7.0.0/16")
		}
		r.Input = rapid.SampledFrom([]string{"", "eth0"}).Draw(t, "iif")
		r.Mark = rapid.Uint32Range(0, 1).Draw(t, "fwmark")
		r.MarkMask = 0xff * r.Mark
		return r
	})
	rapid.Check(t, func(t *rapid.T) {
		before := rapid.SliceOfN(rule, 0, 8).Draw(t, "before")
		wanted := rapid.SliceOfN(rule, 0, 8).Draw(t, "wanted")
		kernel := slices.Clone(before)
		err := changeRules(slices.Clone(before), wanted, func(r Rule, add bool) error {
			if add {
				kernel = append(kernel, r)
				return nil
			}
			i := slices.IndexFunc(kernel, func(k Rule) bool {
				return k.Table == r.Table && (!r.From.IsValid() || k.From == r.From) &&
					(r.Input == "" || k.Input == r.Input) && (r.Mark == 0 || k.Mark == r.Mark)
			})
			deleted := kernel[i]
			kernel = slices.Delete(kernel, i, i+1)
			if slices.Contains(wanted, deleted) && !slices.Contains(kernel, deleted) {
				t.Errorf("%+v is absent for a moment", deleted)
			}
			return nil
		})
		for i, r := range kernel {
			if !slices.Contains(wanted, r) || slices.Index(kernel, r) != i {
				t.Errorf("%+v is one too many", r)
			}
		}
		if err != nil || slices.ContainsFunc(wanted, func(r Rule) bool { return !slices.Contains(kernel, r) }) {
			t.Errorf("the rules are %+v, and the error %v", kernel, err)
		}
	})
}
