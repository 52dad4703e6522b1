package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// namesShown is how many nodes or keys a finding spells out.
const namesShown = 3

// profiles collects nodes' profiles from any goroutine.
type profiles struct {
	mu     sync.Mutex
	byName map[string]*store.Profile
}

// inspect reports what is wrong with a node by itself, and keeps its profile for checkTargets.
func (r *report) inspect(ctx context.Context, check string, node preflight.Node, all *profiles) (takesWrites bool) {
	p, err := preflight.Inspect(ctx, node)
	if err != nil {
		r.problem(check, "see that it answers, and that CLIENT PAUSE is not in force", "it cannot be checked as a target: %v", err)
		return false
	}
	for _, f := range preflight.CheckWrites(p) {
		r.problem(check, f.Remedy, "it%s, so no slot can move from it or to it", strings.TrimPrefix(f.Text, p.Name))
	}
	if len(p.Denied) > 0 {
		r.warn(check, "add +"+strings.Join(p.Denied, " +")+" to the user's ACL", "the checks before a move are less exact without %s", strings.Join(p.Denied, ", "))
	}
	for _, pin := range store.Pins(p.Tokens) {
		if pin.All {
			r.problem(check, pin.Reason, "it is pinned, so no slot can move from it or to it")
			continue
		}
		r.problem(check, pin.Reason, "the slots of %s are pinned, and cannot move", someKeys(pin.Keys))
	}
	if keys, _ := preflight.RecordedStrays(p.Tokens); p.Strays {
		r.problem(check, preflight.StraysRemedy(p.Name), "it has keys in slots that it does not own (%s), so no slot can move from it", someKeys(keys))
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byName == nil {
		all.byName = map[string]*store.Profile{}
	}
	all.byName[p.Name] = &p
	return p.WriteBlock == ""
}

// checkBypass names the clients that use a ring's nodes directly. One that has merely used a key of late may be an operator.
func (r *report) checkBypass(ctx context.Context, target Target, state *control.State) {
	if target.Advising || target.Servers == nil {
		return
	}
	rule := preflight.BypassRuleFor(state, preflight.DefaultQuiet, time.Second/2)
	add := r.warn
	if rule.Twemproxy {
		add = r.problem
	}
	for _, clients := range preflight.FindAllBypassers(ctx, target.Servers, state.Nodes, rule) {
		for _, f := range clients.Findings() {
			add("node "+clients.Node, f.Remedy, "it%s, so moves wait", strings.TrimPrefix(f.Text, clients.Node))
		}
	}
}

// A sharedFinding is one that some targets have, with the sources that it is about.
type sharedFinding struct {
	preflight.Finding
	sources, targets map[string]bool
}

// checkTargets checks the moves between all nodes, and reports each finding once. The checks in covered are left out.
func (r *report) checkTargets(all *profiles, advising bool, covered ...preflight.Code) {
	names := slices.Sorted(maps.Keys(all.byName))
	list := make([]*store.Profile, len(names))
	for n, name := range names {
		list[n] = all.byName[name]
	}
	var shared []sharedFinding
	found := false
	for _, group := range preflight.CheckAll(list) {
		for n, findings := range group.Findings {
			for _, f := range findings {
				found = true
				if f.Code == preflight.NoWrites || f.Code == preflight.StrayKeys || slices.Contains(covered, f.Code) {
					continue
				}
				f.Text = strings.TrimPrefix(f.Text, names[n]+" ")
				at := slices.IndexFunc(shared, func(s sharedFinding) bool { return s.Finding == f })
				if at < 0 {
					at, shared = len(shared), append(shared, sharedFinding{f, map[string]bool{}, map[string]bool{}})
				}
				shared[at].targets[names[n]] = true
				for _, source := range group.Sources {
					if source != n {
						shared[at].sources[names[source]] = true
					}
				}
			}
		}
	}
	for _, s := range shared {
		r.addShared(s, len(names), advising)
	}
	if !found && len(names) > 1 {
		r.ok("targets", "each of %d nodes can serve the others' slots", len(names))
	}
}

func (r *report) addShared(s sharedFinding, nodes int, advising bool) {
	check, text := "node "+some(slices.Sorted(maps.Keys(s.targets))), "it "+s.Text
	if len(s.targets) > 1 {
		check, text = "nodes "+some(slices.Sorted(maps.Keys(s.targets))), "each "+s.Text
	}
	moves := "moves to it"
	if len(s.sources) < nodes-1 {
		moves += " from " + some(slices.Sorted(maps.Keys(s.sources)))
	}
	switch s.Severity {
	case preflight.Refuse:
		text += ", so " + moves + " are refused"
	case preflight.Wait:
		text += ", so " + moves + " wait"
	}
	if s.Severity == preflight.Warn || advising {
		r.warn(check, s.Remedy, "%s", text)
	} else {
		r.problem(check, s.Remedy, "%s", text)
	}
}

func some(names []string) string {
	if more := len(names) - namesShown; more > 0 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:namesShown], ", "), more)
	}
	return strings.Join(names, ", ")
}

func someKeys(keys []string) string {
	quoted := make([]string, len(keys))
	for i, key := range keys {
		quoted[i] = fmt.Sprintf("%.60q", key)
	}
	return some(quoted)
}
