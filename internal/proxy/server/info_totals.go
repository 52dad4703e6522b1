package server

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// fleetTotals makes the fields of INFO that add up the nodes'. It makes none if there are no nodes.
type fleetTotals []map[string]string

func (t fleetTotals) sum(field string) (total float64) {
	for _, node := range t {
		value, _ := strconv.ParseFloat(node[field], 64) // a managed service may leave a field out
		total += value
	}
	return total
}

func (t fleetTotals) sums(decimals int, fields ...string) (lines []string) {
	for _, field := range fields {
		if slices.ContainsFunc(t, func(node map[string]string) bool { return node[field] != "" }) {
			lines = append(lines, fmt.Sprintf("%s:%.*f", field, decimals, t.sum(field)))
		}
	}
	return lines
}

func (t fleetTotals) memory() (lines []string) {
	if len(t) == 0 {
		return nil
	}
	for _, field := range []string{"used_memory", "used_memory_rss", "used_memory_peak", "used_memory_lua", "maxmemory"} {
		total := t.sum(field)
		if field == "maxmemory" && slices.ContainsFunc(t, func(node map[string]string) bool { return node[field] == "0" }) {
			total = 0 // a node has no limit
		}
		lines = append(lines, fmt.Sprintf("%s:%.0f", field, total), field+"_human:"+humanBytes(total))
	}
	// Job queues read the policy to warn that they may lose keys, so the one that evicts the most kinds of keys counts.
	mostEvicting := slices.MaxFunc(t, func(a, b map[string]string) int {
		return cmp.Compare(evictedKinds(a["maxmemory_policy"]), evictedKinds(b["maxmemory_policy"]))
	})
	return append(append(lines, t.sums(0, "used_memory_overhead", "used_memory_startup", "used_memory_dataset")...),
		"maxmemory_policy:"+mostEvicting["maxmemory_policy"],
		fmt.Sprintf("mem_fragmentation_ratio:%.2f", t.sum("used_memory_rss")/max(1, t.sum("used_memory"))))
}

func evictedKinds(policy string) int {
	kinds, _, _ := strings.Cut(policy, "-")
	return slices.Index([]string{"noeviction", "volatile", "allkeys"}, kinds)
}

// humanBytes writes a size as Redis does.
func humanBytes(size float64) string {
	if size < 1024 {
		return fmt.Sprintf("%.0fB", size)
	}
	units := "KMGTP"
	for size /= 1024; size >= 1024 && len(units) > 1; size /= 1024 {
		units = units[1:]
	}
	return fmt.Sprintf("%.2f%c", size, units[0])
}

func (t fleetTotals) stats() []string {
	return append(t.sums(0, "total_commands_processed", "instantaneous_ops_per_sec", "total_net_input_bytes", "total_net_output_bytes",
		"expired_keys", "evicted_keys", "keyspace_hits", "keyspace_misses"), t.sums(2, "instantaneous_input_kbps", "instantaneous_output_kbps")...)
}

func (t fleetTotals) cpu() []string {
	return t.sums(6, "used_cpu_sys", "used_cpu_user", "used_cpu_sys_children", "used_cpu_user_children")
}
