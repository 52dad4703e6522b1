package preflight

import (
	"fmt"
	"maps"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// Check returns what is wrong with moving slots from source to target. Both profiles come from [Inspect].
// With forced, the operator vouches for replicas that Foreshard cannot reach, and for stray keys.
func Check(source, target store.Profile, forced bool) Findings {
	// A move writes to its source too: it deletes the keys there.
	c := checker{source: source, target: target, forced: forced, found: CheckWrites(source).Add(CheckWrites(target))}
	c.checkStrays()
	if target.WriteBlock == store.Loading { // its libraries and indexes are not there yet
		return c.found
	}
	c.checkDumps()
	c.checkModules()
	c.checkLibraries()
	c.checkIndexes()
	c.checkReplicas()
	c.checkSettings()
	return c.found
}

// Filter returns the test for keys whose slots must stay on source, to pass to [store.Inspector.Unmovable].
// It is empty unless source has the time series module, or one that target lacks. With forced, incomplete dumps move.
func Filter(source, target store.Profile, forced bool) *store.KeyFilter {
	filter := &store.KeyFilter{}
	for _, module := range source.Modules {
		lacking := lacks(target.Modules, module) != "" || slices.ContainsFunc(target.Replicas, func(r store.Replica) bool {
			return r.Version != "" && lacks(r.Modules, module) != ""
		})
		if lacking {
			filter.Types = append(filter.Types, module.Types...)
		}
		if !forced && slices.Contains(module.Types, store.TimeSeriesType) {
			filter.Compactions = true
		}
	}
	return filter
}

type checker struct {
	source, target store.Profile
	forced         bool
	found          Findings
}

// add records a finding whose text follows the target's name.
func (c *checker) add(severity Severity, code Code, remedy, format string, args ...any) {
	c.found = append(c.found, Finding{severity, code, c.target.Name + " " + fmt.Sprintf(format, args...), remedy})
}

// checkDumps leaves unknown releases of standalone nodes to the migrator, which tries a dump on both.
func (c *checker) checkDumps() {
	const remedy = "run the same release on both nodes"
	source, target := c.source.Version, c.target.Version
	if reads, known := readsDumps(target, source); !reads && (known || c.target.Cluster) {
		c.add(Refuse, DumpFormat, remedy, "is %s, and cannot read the dump format of %s", target, source)
	} else if reads, known := readsDumps(source, target); !reads && known && !c.target.Cluster {
		c.add(Refuse, DumpFormat, remedy, "is %s, and a rollback is impossible since %s cannot read its dump format", target, source)
	}
}

// lacks says how the modules fall short of one that is wanted, or returns "". A patch release does not change a dump.
func lacks(modules []store.Module, wanted store.Module) string {
	at := slices.IndexFunc(modules, func(m store.Module) bool { return m.Name == wanted.Name })
	switch {
	case at < 0:
		return "lacks the module " + wanted.Name
	case modules[at].Version/100 < wanted.Version/100:
		return fmt.Sprintf("has version %d of the module %s, which is older than %d", modules[at].Version, wanted.Name, wanted.Version)
	}
	return ""
}

const loadModule = "load the same version there and on its replicas, with loadmodule in the configuration"

func (c *checker) checkModules() {
	for _, module := range c.source.Modules {
		switch lack := lacks(c.target.Modules, module); {
		case lack == "":
		case module.InUse:
			c.add(Refuse, MissingModule, loadModule, "%s", lack)
		default:
			c.add(Warn, UnusedModule, loadModule, "%s, which no client has called; slots with its keys stay where they are", lack)
		}
	}
}

func (c *checker) checkLibraries() {
	remedy := "copy them with FUNCTION DUMP, and FUNCTION RESTORE with REPLACE"
	source, target := c.source.Libraries, c.target.Libraries
	severity := Refuse
	if !c.target.Cluster {
		severity, remedy = Wait, "a running proxy gives them to a node that joins; else "+remedy
	}
	if missing := missingFrom(target, source); missing != "" {
		c.add(severity, MissingLibrary, remedy, "lacks function libraries (%s)", missing)
	}
	for _, name := range slices.Sorted(maps.Keys(source.Digests)) {
		if digest, has := target.Digests[name]; has && digest != source.Digests[name] {
			c.add(Refuse, DifferentLibrary, "load the same code on every node with FUNCTION LOAD REPLACE", "has other code for the function library %q", name)
		}
	}
}

func (c *checker) checkIndexes() {
	if missing := missingFrom(c.target.Indexes, c.source.Indexes); missing != "" {
		c.add(Refuse, MissingIndex, "create them there with FT.CREATE", "lacks search indexes (%s)", missing)
	}
}

// missingFrom names what a catalog lacks, or counts it if the names are not known.
func missingFrom(have, wanted store.Catalog) string {
	if !have.Listed() || !wanted.Listed() {
		if have.Count >= wanted.Count {
			return ""
		}
		return fmt.Sprintf("it has %d of %d", have.Count, wanted.Count)
	}
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(wanted.Digests)), func(name string) bool {
		_, has := have.Digests[name]
		return has
	})
	switch len(names) {
	case 0:
		return ""
	case 1:
		return fmt.Sprintf("%q", names[0])
	}
	return fmt.Sprintf("%q and %d more", names[0], len(names)-1)
}

// CheckWrites returns a finding if a node takes no writes, and so can take part in no move.
func CheckWrites(node store.Profile) Findings {
	c := checker{target: node}
	switch node.WriteBlock {
	case store.TooFewReplicas:
		severity := Wait
		if len(node.Replicas) == 0 {
			severity = Refuse
		}
		c.add(severity, NoWrites, "give it the replicas, or lower the setting", "takes no writes, because min-replicas-to-write is not met")
	case store.SaveFailed:
		c.add(Refuse, NoWrites, "see its log, fix its disk, and run BGSAVE", "takes no writes, because it failed to write its snapshot or append-only file")
	case store.Loading:
		c.add(Wait, NoWrites, "let it finish", "takes no writes while it loads its data")
	case store.Demoted:
		c.add(Refuse, NoWrites, "`foreshard doctor` says what to do", "takes no writes, because it is a replica")
	case store.Paused:
		c.add(Wait, NoWrites, "let its failover end, or run CLIENT UNPAUSE", "takes no writes while it is paused")
	}
	return c.found
}

func (c *checker) checkReplicas() {
	if len(c.source.Replicas) > 0 && len(c.target.Replicas) == 0 {
		c.add(Warn, NoReplica, "give it a replica; until then the planner moves no replicated slots to it",
			"has no replica, so the keys that it is given lose theirs")
	}
	for _, r := range c.target.Replicas {
		c.checkReplica(r)
	}
}

func (c *checker) checkReplica(r store.Replica) {
	accept := fmt.Sprintf("run `foreshard node accept-replicas %s`", c.target.Name)
	forget, vouch := accept, accept
	if c.target.Cluster {
		forget, vouch = "run CLUSTER FORGET with its id on every server", "use `foreshard move --force`"
	}
	switch {
	case r.State == store.ReplicaDown:
		remedy := "bring it back or, if it is gone for good, " + forget
		if r.Addr == "" {
			remedy = "bring it back or, if it was a backup or is gone for good, " + forget
			c.add(Wait, ReplicaNotReady, remedy, "has lost its replica, or has served a backup such as redis-cli --rdb")
		} else {
			c.add(Wait, ReplicaNotReady, remedy, "has a replica, %s, that is down or disconnected", r.Addr)
		}
	case r.State != store.ReplicaOnline:
		c.add(Wait, ReplicaNotReady, "let it catch up; if it does not, see its log", "has a replica, %s, that is %s", r.Addr, r.State)
	case r.Unreachable != "":
		severity, remedy := Warn, "let Foreshard reach it and log in as on the primary"
		if !r.Trusted && !c.forced {
			severity, remedy = Wait, remedy+" or, if it has its primary's release and modules, "+vouch
		}
		c.add(severity, ReplicaUnverified, remedy, "has a replica, %s, that could reject keys unnoticed (%s)", r.Addr, r.Unreachable)
	case !CanReadDumps(r.Version, c.source.Version): // the target passes each dump on as it came
		c.add(Wait, ReplicaTooOld, "upgrade the replica", "has a replica, %s, that is %s and cannot read the dump format of %s", r.Addr, r.Version, c.source.Version)
	default:
		for _, module := range c.source.Modules {
			if lack := lacks(r.Modules, module); lack != "" && module.InUse {
				c.add(Wait, ReplicaTooOld, "load the same version on the replica", "has a replica, %s, that %s", r.Addr, lack)
			}
		}
		if r.Rejected > 0 {
			c.add(Warn, ReplicaDiverged, "see its log, and have it sync in full by restarting it without its data",
				"has a replica, %s, that has rejected commands and may lack keys", r.Addr)
		}
	}
}

func (c *checker) checkSettings() {
	switch source, target := c.source.Persistence, c.target.Persistence; {
	case source == store.AppendOnly && target != store.AppendOnly && target != "":
		c.add(Warn, LessPersistence, "set appendonly yes", "has no append-only file, so a restart would lose writes that are now kept")
	case source == store.Snapshots && target == store.NoPersistence:
		c.add(Warn, LessPersistence, "set save or appendonly", "saves nothing to disk, so a restart would lose keys that are now kept")
	}
	if evictableOn(c.target) > evictableOn(c.source) {
		c.add(Warn, Evicts, "set a maxmemory and the same maxmemory-policy on every node; until then the planner moves no such keys to it",
			"evicts keys when it is full, and would be given keys that are now never evicted")
	}
	if limit := c.target.MaxValueBytes; limit > 0 && limit < c.source.MaxValueBytes {
		c.add(Warn, LowerValueLimit, "set the same proto-max-bulk-len and client-query-buffer-limit on every node",
			"accepts no value above %d bytes, so slots with larger keys stay where they are", limit)
	}
}

// evictableOn also reads the profiles of the first release, which have no policy.
func evictableOn(p store.Profile) store.Evictable {
	if p.Evicts {
		return store.EvictsAny
	}
	return p.Policy.Evictable()
}
