package main

import "slices"

const e2e = "../internal/test/e2e"

// fewAllocations is what "none for each event" leaves room for: those of a batch.
const fewAllocations = 0.1

// hitRatioRows compares the move in one benchmark of a full cache with its peers.
func hitRatioRows(what, benchmark string, peers ...string) []row {
	names := map[string]string{"reshard": "redis-cli", "no-copy": "no copy"}
	ours := benchmark + " foreshard-"
	rows := []row{
		{what: what + ": during the move", ours: ours + "during-%", unit: "%", peer: "before", theirs: ours + "before-%"},
		{what: what + ": after it", ours: ours + "after-%", unit: "%", peer: "before", theirs: ours + "before-%"},
		{what: what + ": deepest dip", ours: ours + "dip", unit: "points", atMost: 2},
	}
	for _, peer := range peers {
		rows = append(rows, row{what: what + ": deepest dip", ours: ours + "dip", unit: "points", peer: names[peer], theirs: benchmark + " " + peer + "-dip", atMost: 1})
	}
	return rows
}

var suites = []suite{
	{"analyzer", "Analyzer, per core", []run{{".", "Analyzer", "3x"}}, []row{
		{what: "Single-key events", ours: "Analyzer/single-keys events/core-s", unit: "/s", peer: "bare loop", theirs: "Analyzer/single-keys bare-events/core-s", atLeast: 0.4},
		{what: "Events in 10-key requests", ours: "Analyzer/10-key-requests events/core-s", unit: "/s", peer: "bare loop", theirs: "Analyzer/10-key-requests bare-events/core-s"},
		{what: "Events with client, op and size", ours: "Analyzer/from-a-proxy events/core-s", unit: "/s", peer: "bare loop", theirs: "Analyzer/from-a-proxy bare-events/core-s"},
		{what: "A single-key event in Kafka", ours: "Analyzer/single-keys bytes/event", unit: "bytes"},
		{what: "One with client, op and size", ours: "Analyzer/from-a-proxy bytes/event", unit: "bytes"},
	}},
	{"producer", "Producer", []run{{".", "Producer", "5x"}}, []row{
		{what: "Events from 1 goroutine", ours: "Producer/callers=1 events/s", unit: "/s", peer: "record per event", theirs: "Producer/callers=1 peer-events/s", atLeast: 4},
		{what: "Events from 2 goroutines", ours: "Producer/callers=2 events/s", unit: "/s", peer: "record per event", theirs: "Producer/callers=2 peer-events/s", atLeast: 4},
		{what: "Events from 16 goroutines", ours: "Producer/callers=16 events/s", unit: "/s", peer: "record per event", theirs: "Producer/callers=16 peer-events/s", atLeast: 4},
		{what: "Events from 16 goroutines", ours: "Producer/callers=16 events/s", unit: "/s", peer: "from 1", theirs: "Producer/callers=1 events/s", atLeast: 1},
		{what: "Events per core", ours: "Producer/callers=1 events/core-s", unit: "/s", peer: "record per event", theirs: "Producer/callers=1 peer-events/core-s"},
		{what: "Allocations for an event", ours: "Producer/callers=1 allocs/event", unit: "", atMost: fewAllocations},
	}},
	{"lookup", "Slot lookup", []run{{".", "Lookup", "2s"}}, []row{
		{what: "64 nodes", ours: "Lookup/nodes=64 ns/lookup", unit: "ns", peer: "go-rendezvous", theirs: "Lookup/nodes=64 ns/rendezvous", speedup: true, atLeast: 8},
		{what: "640 nodes", ours: "Lookup/nodes=640 ns/lookup", unit: "ns", peer: "go-rendezvous", theirs: "Lookup/nodes=640 ns/rendezvous", speedup: true},
		{what: "Allocations", ours: "Lookup/nodes=64 allocs/lookup", unit: ""},
	}},
	{"backtest", "Backtest", []run{{".", "Backtest", "3x"}}, []row{
		{what: "20 million rows", ours: "Backtest/rows=20000000/nodes=8 rows/s", unit: "/s", peer: "encoding/csv", theirs: "Backtest/rows=20000000/nodes=8 csv-rows/s", atLeast: 0.5},
		{what: "The same, per core", ours: "Backtest/rows=20000000/nodes=8 rows/core-s", unit: "/s", peer: "encoding/csv", theirs: "Backtest/rows=20000000/nodes=8 csv-rows/core-s"},
		{what: "Time for 20 million rows", ours: "Backtest/rows=20000000/nodes=8 seconds", unit: "s", peer: "2 million", theirs: "Backtest/rows=2000000/nodes=8 seconds", atMost: 10},
		{what: "Time for 80 nodes", ours: "Backtest/rows=20000000/nodes=80 seconds", unit: "s", peer: "8 nodes", theirs: "Backtest/rows=20000000/nodes=8 seconds", atMost: 10},
	}},
	{"growth", "Growth of an analyzer", []run{{e2e, "Growth|Sharing", "1x"}}, []row{
		{what: "Processor time for 100 million events", ours: "Growth/events=100M/keys=10M cpu-s", unit: "s", peer: "10 million", theirs: "Growth/events=10M/keys=10M cpu-s", atMost: 10},
		{what: "With 100 million keys as well", ours: "Growth/events=100M/keys=100M cpu-s", unit: "s", peer: "10 million of each", theirs: "Growth/events=10M/keys=10M cpu-s", atMost: 10},
		{what: "Peak memory, 10 million keys", ours: "Growth/events=10M/keys=10M peak-MiB", unit: "MiB", atMost: 256},
		{what: "Peak memory, 100 million keys", ours: "Growth/events=100M/keys=100M peak-MiB", unit: "MiB", atMost: 256},
		{what: "Events of the busier of two", ours: "Sharing most-events", unit: "", peer: "their mean", theirs: "Sharing mean-events", atMost: 1.1},
		{what: "Processor time of the busier", ours: "Sharing most-cpu-s", unit: "s", peer: "their mean", theirs: "Sharing mean-cpu-s", atMost: 1.1},
	}},
	{"router", "Go router", []run{{"../pkg/router", "Router$", "1x"}}, []row{
		{what: "1 caller", ours: "Router/callers=1/pipeline=1 commands/s", unit: "/s", peer: "go-redis's Ring", theirs: "Router/callers=1/pipeline=1 ring-commands/s", atLeast: 0.9},
		{what: "8 callers", ours: "Router/callers=8/pipeline=1 commands/s", unit: "/s", peer: "go-redis's Ring", theirs: "Router/callers=8/pipeline=1 ring-commands/s", atLeast: 0.9},
		{what: "64 callers", ours: "Router/callers=64/pipeline=1 commands/s", unit: "/s", peer: "go-redis's Ring", theirs: "Router/callers=64/pipeline=1 ring-commands/s", atLeast: 0.9},
		{what: "8 callers, pipelines of 32", ours: "Router/callers=8/pipeline=32 commands/s", unit: "/s", peer: "go-redis's Ring", theirs: "Router/callers=8/pipeline=32 ring-commands/s", atLeast: 0.9},
	}},
	{"proxy", "Proxy", []run{{e2e, "Proxy$", "1x"}}, []row{
		{what: "GET", ours: "Proxy/get/P=1 foreshard-req/s", unit: "/s", peer: "twemproxy", theirs: "Proxy/get/P=1 twemproxy-req/s", atLeast: 1},
		{what: "SET", ours: "Proxy/set/P=1 foreshard-req/s", unit: "/s", peer: "twemproxy", theirs: "Proxy/set/P=1 twemproxy-req/s", atLeast: 1},
		{what: "GET, pipelines of 32", ours: "Proxy/get/P=32 foreshard-req/s", unit: "/s", peer: "twemproxy", theirs: "Proxy/get/P=32 twemproxy-req/s", atLeast: 1.5},
		{what: "SET, pipelines of 32", ours: "Proxy/set/P=32 foreshard-req/s", unit: "/s", peer: "twemproxy", theirs: "Proxy/set/P=32 twemproxy-req/s", atLeast: 1.5},
	}},
	{"move", "Moving a million keys", []run{{e2e, "BenchmarkMove$", "1x"}}, []row{
		{what: "Keys moved", ours: "Move/foreshard/keys=1000000 keys/s", unit: "/s", peer: "redis-cli", theirs: "Move/reshard/keys=1000000/pipeline=10 keys/s", atLeast: 2},
		{what: "Keys moved", ours: "Move/foreshard/keys=1000000 keys/s", unit: "/s", peer: "with pipelines of 1,000", theirs: "Move/reshard/keys=1000000/pipeline=1000 keys/s"},
		{what: "Hold, p99", ours: "Move/foreshard/keys=1000000 hold-p99-ms", unit: "ms", atMost: 50},
		{what: "Hold, p99", ours: "Move/foreshard/keys=1000000 hold-p99-ms", unit: "ms", peer: "10,000 keys", theirs: "Move/foreshard/keys=10000 hold-p99-ms"},
		{what: "Any write, p99", ours: "Move/foreshard/keys=1000000 write-p99-ms", unit: "ms", peer: "redis-cli", theirs: "Move/reshard/keys=1000000/pipeline=10 write-p99-ms"},
		{what: "Migrator's peak memory", ours: "Move/foreshard/keys=1000000 migrator-MiB", unit: "MiB", peer: "10,000 keys", theirs: "Move/foreshard/keys=10000 migrator-MiB"},
	}},
	{"cluster", "Moving slots of a cluster", []run{{e2e, "ClusterMove", "1x"}}, []row{
		{what: "Keys moved on Redis", ours: "ClusterMove/redis/foreshard keys/s", unit: "/s", peer: "its cli", theirs: "ClusterMove/redis/reshard/pipeline=10 keys/s", atLeast: 2},
		{what: "Keys moved on Redis", ours: "ClusterMove/redis/foreshard#01 keys/s", unit: "/s", peer: "with pipelines of 1,000", theirs: "ClusterMove/redis/reshard/pipeline=1000 keys/s"},
		{what: "Keys moved on Valkey", ours: "ClusterMove/valkey/foreshard keys/s", unit: "/s", peer: "its cli", theirs: "ClusterMove/valkey/reshard/pipeline=10 keys/s", atLeast: 2},
		{what: "Keys moved on Valkey", ours: "ClusterMove/valkey/foreshard#01 keys/s", unit: "/s", peer: "with pipelines of 1,000", theirs: "ClusterMove/valkey/reshard/pipeline=1000 keys/s"},
	}},
	{"full-cache", "Hit ratio of a full cache", []run{{e2e, "FullCacheIn", "1x"}}, slices.Concat(
		hitRatioRows("Redis, LRU", "FullCacheInCluster/redis-lru", "reshard", "no-copy"),
		hitRatioRows("Redis, LFU", "FullCacheInCluster/redis-lfu", "reshard", "no-copy"),
		hitRatioRows("Valkey, LRU", "FullCacheInCluster/valkey-lru", "reshard", "no-copy"),
		hitRatioRows("Ring, Redis, LRU", "FullCacheInRing/redis-lru", "no-copy"),
		hitRatioRows("Ring, Redis, LFU", "FullCacheInRing/redis-lfu", "no-copy"),
		hitRatioRows("Ring, Valkey, LRU", "FullCacheInRing/valkey-lru", "no-copy"),
	)},
	{"tap", "Throughput that the tap takes", []run{{e2e, "Tap", "1x"}}, []row{
		{what: "Redis", ours: "Tap/redis/pipeline=1 %-less-throughput", unit: "%", atMost: 5},
		{what: "Redis, pipelines of 32", ours: "Tap/redis/pipeline=32 %-less-throughput", unit: "%", atMost: 5},
		{what: "Valkey", ours: "Tap/valkey/pipeline=1 %-less-throughput", unit: "%", atMost: 5},
		{what: "Valkey, pipelines of 32", ours: "Tap/valkey/pipeline=32 %-less-throughput", unit: "%", atMost: 5},
	}},
	{"hot-keys", "Hot keys", []run{{".", "HotKey", "1s"}, {e2e, "HotKeyDelay", "5x"}}, []row{
		{what: "An update, uniform keys", ours: "HotKeyUpdate/zipf=0 ns/hotkey", unit: "ns", peer: "HeavyKeeper", theirs: "HotKeyUpdate/zipf=0 ns/heavykeeper", speedup: true, atLeast: 8},
		{what: "An update, Zipf 0.8", ours: "HotKeyUpdate/zipf=0.8 ns/hotkey", unit: "ns", peer: "HeavyKeeper", theirs: "HotKeyUpdate/zipf=0.8 ns/heavykeeper", speedup: true, atLeast: 8},
		{what: "An update, Zipf 0.99", ours: "HotKeyUpdate/zipf=0.99 ns/hotkey", unit: "ns", peer: "HeavyKeeper", theirs: "HotKeyUpdate/zipf=0.99 ns/heavykeeper", speedup: true, atLeast: 8},
		{what: "An update, Zipf 1.2", ours: "HotKeyUpdate/zipf=1.2 ns/hotkey", unit: "ns", peer: "HeavyKeeper", theirs: "HotKeyUpdate/zipf=1.2 ns/heavykeeper", speedup: true, atLeast: 8},
		{what: "Until a key is shown", ours: "HotKeyDelay most-s-until-shown", unit: "s", atMost: 2},
		{what: "Until it is gone", ours: "HotKeyDelay most-s-until-gone", unit: "s", atMost: 30},
	}},
	{"cache", "Cache", []run{{".", "Cache", "1s"}}, []row{
		{what: "A hit, `lru`", ours: "Cache/hits ns/lru", unit: "ns", peer: "otter", theirs: "Cache/hits ns/otter", speedup: true},
		{what: "A hit, `learned`", ours: "Cache/hits ns/learned", unit: "ns", peer: "otter", theirs: "Cache/hits ns/otter", speedup: true},
		{what: "A hit, `learned+prefetch`", ours: "Cache/hits ns/learned+prefetch", unit: "ns", peer: "otter", theirs: "Cache/hits ns/otter", speedup: true},
		{what: "A miss, `lru`", ours: "Cache/misses ns/lru", unit: "ns", peer: "otter", theirs: "Cache/misses ns/otter", speedup: true},
		{what: "A miss, `learned`", ours: "Cache/misses ns/learned", unit: "ns", peer: "otter", theirs: "Cache/misses ns/otter", speedup: true},
		{what: "A miss, `learned+prefetch`", ours: "Cache/misses ns/learned+prefetch", unit: "ns", peer: "otter", theirs: "Cache/misses ns/otter", speedup: true},
		{what: "Hits on all cores, `learned`", ours: "CacheParallelHits/learned ns/op", unit: "ns", peer: "otter", theirs: "CacheParallelHits/otter ns/op", speedup: true},
	}},
	{"planner", "Planner", []run{{"../internal/planner/decide", "Plan$", "3x"}, {"../internal/planner/decide", "Memory", "1x"}}, []row{
		{what: "A decision for four resources", ours: "Plan/slots=16384/nodes=128-all-resources ns/op", unit: "ns", peer: "requests alone", theirs: "Plan/slots=16384/nodes=128 ns/op", atMost: 3},
		{what: "A decision for 16 times the slots", ours: "Plan/slots=262144/nodes=128 ns/op", unit: "ns", peer: "16,384 slots, 128 nodes", theirs: "Plan/slots=16384/nodes=128 ns/op", atMost: 24},
		{what: "A decision for 10 times the nodes", ours: "Plan/slots=16384/nodes=1280 ns/op", unit: "ns", peer: "16,384 slots, 128 nodes", theirs: "Plan/slots=16384/nodes=128 ns/op", atMost: 10},
		{what: "Memory after four weeks", ours: "Memory process-MiB", unit: "MiB", atMost: 1024},
		{what: "A checkpoint then", ours: "Memory checkpoint-MiB", unit: "MiB"},
	}},
	{"sizing", "Other costs", []run{{".", "Summary|JSON", "1s"}}, []row{
		{what: "A partition's summary of a window", ours: "Summary bytes", unit: "bytes"},
		{what: "The planner's reading and merging it", ours: "Summary ns/op", unit: "ns"},
		{what: "JSON events that ingest converts, without Kafka", ours: "JSON events/s", unit: "/s"},
	}},
}
