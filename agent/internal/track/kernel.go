package track

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/bfd-agent/bfd-agent/agent/internal/config"
	"github.com/bfd-agent/bfd-agent/platform"
	"github.com/bfd-agent/bfd-agent/platform/queue"
)

// kernel makes the kernel's tables follow what is wanted.
type kernel struct {
	router  Router
	network Network
	prober  prober
	log     *slog.Logger
	moves   *queue.Queue[Move]
	lister

	wanted       wanted
	stopping     bool
	destinations map[place]*destination
	dependents   map[*gate][]*destination
	awaited      map[platform.NextHop]bool // see findAwaited
	holding      bool                      // a next hop stays only because it is awaited

	rules     map[platform.Rule]bool
	complaint string // the last error logged
}

func newKernel(router Router, network Network, log *slog.Logger) *kernel {
	return &kernel{
		router:       router,
		network:      network,
		prober:       prober{network: network, targets: map[platform.NeighborKey]*probeTarget{}},
		log:          log,
		moves:        queue.New[Move](maxMoves),
		lister:       lister{links: map[int]bool{}},
		destinations: map[place]*destination{},
	}
}

// want takes in new routes and rules, and subscribes to what others do to them.
func (k *kernel) want(w wanted) error {
	k.wanted = w
	k.prefixes = w.prefixes()
	k.listingIsOld = k.listed == nil || !maps.Equal(k.listed, k.prefixes)
	if k.listingIsOld {
		k.doubt()
		k.restEnds = time.Time{}
	}
	return k.router.FollowOnly(slices.Collect(maps.Keys(k.prefixes)), len(w.rules) > 0)
}

// follow acts on gates that moved.
func (k *kernel) follow(moved []*gate) error {
	if len(moved) == 0 {
		return nil
	}
	if k.holding {
		return k.audit()
	}
	var changes []*change
	seen := map[*destination]bool{}
	for _, g := range moved {
		for _, d := range k.dependents[g] {
			if !seen[d] {
				seen[d] = true
				changes = k.appendChanges(changes, d)
			}
		}
	}
	return errors.Join(k.apply(changes), k.applyRules(false))
}

// audit mends every difference between what is known of the kernel's tables and what is wanted.
func (k *kernel) audit() error {
	k.prober.forgetGates()
	k.group()
	k.findAwaited()
	var changes, leftOver []*change
	for _, d := range k.destinations {
		if len(d.routes) > 0 {
			changes = k.appendChanges(changes, d)
		} else {
			leftOver = k.appendChanges(leftOver, d)
		}
	}
	routeErr := k.apply(append(changes, leftOver...))
	k.logShadows()
	rules, err := k.router.Rules()
	if err != nil {
		return errors.Join(routeErr, err)
	}
	k.noteLostRules(rules)
	k.rules = rules
	return errors.Join(routeErr, k.applyRules(true))
}

// stop removes our routes and rules, but for those that are to be kept.
func (k *kernel) stop() error {
	const attempts = 3
	k.stopping = true
	var err error
	for range attempts {
		if k.listings == nil && (k.doubted || k.listed == nil) {
			k.beginListing()
		}
		if k.listings != nil {
			err = k.takeListing(<-k.listings)
		}
		err = errors.Join(err, k.audit())
		if !k.doubted {
			break
		}
	}
	return err
}

// applyRules sets the rules that the gates want. Unless it is thorough, it trusts that
// the kernel's are as we left them.
func (k *kernel) applyRules(thorough bool) error {
	var list []platform.Rule
	wanted := map[platform.Rule]bool{}
	for _, r := range k.wanted.rules {
		if k.decideRule(r).wants(k.rules[r.Rule]) {
			list = append(list, r.Rule)
			wanted[r.Rule] = true
		}
	}
	if maps.Equal(wanted, k.rules) && (!thorough || len(wanted) == 0) {
		return nil
	}
	refusal := k.router.SetRules(list)
	if refusal == nil {
		k.moveRulesTo(wanted)
		return nil
	}
	listed, err := k.router.Rules() // the others have moved all the same
	if err == nil {
		k.moveRulesTo(listed)
	}
	return refusal
}

func (k *kernel) decideRule(r rule) decision {
	switch {
	case k.stopping && r.configured.OnStop == config.KeepAtStop:
		return asIs
	case k.stopping:
		return out
	}
	probe := func() decision { return k.prober.ofSession(r.gate) }
	return r.gate.decide(k.rules[r.Rule], r.configured.OnAdminDown, probe)
}

// complain logs an error, unless it is nil or the same as the last.
func (k *kernel) complain(err error) {
	if err == nil {
		k.complaint = ""
		return
	}
	if err.Error() != k.complaint {
		k.complaint = err.Error()
		k.log.Warn("the kernel refuses a route or rule, which will be tried again", "error", err)
	}
}
