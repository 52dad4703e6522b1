package redisstore

import (
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// What TYPE calls some modules' types.
const (
	jsonType      = "ReJSON-RL"
	topKType      = "TopK-TYPE"
	vectorSetType = "vectorset"
)

// announcedTypes tell watchers of every change. Streams do not for their groups, count-min sketches
// for CMS.INCRBY, or suggestion dictionaries for FT.SUGDEL. Of an unknown type we assume the same.
var announcedTypes = []string{
	"list", "set", "zset", "hash",
	jsonType, topKType, vectorSetType, "TSDB-TYPE", "MBbloom--", "MBbloomCF", "TDIS-TYPE",
}

// The first byte of a dump. Above 21, Redis and Valkey give one number to different types, so it
// is read only together with the answer to TYPE.
const (
	moduleDump = 7

	plainHashDump, ziplistHashDump, listpackHashDump = 4, 13, 16
	// These hashes have fields that expire.
	valkeyHashDump, redisHashDump, redisListpackHashDump = 22, 24, 25
)

// describe fills in what follows from the type of a value that is not a string.
func describe(entry *store.Entry, kind string, dump []byte) {
	entry.ChangesUnannounced, entry.Opaque = !slices.Contains(announcedTypes, kind), dump[0] == moduleDump
	if kind == "hash" {
		entry.FieldExpiries = fieldExpiries(dump)
	}
}

// fieldExpiries reads a hash's dump, which needs no command that an ACL could lack.
func fieldExpiries(dump []byte) (all store.FieldExpiries) {
	add := func(field []byte, at int64) {
		if at <= 0 {
			return
		}
		all.Checksum += xxhash.Sum64(strconv.AppendInt(append(slices.Clip(field), '@'), at, 10))
		if all.Earliest == 0 || at < all.Earliest {
			all.Earliest = at
		}
	}
	r := &dumpReader{rest: dump}
	switch r.byte() {
	case plainHashDump, ziplistHashDump, listpackHashDump:
	case valkeyHashDump:
		for n := r.length(); n > 0 && !r.failed; n-- {
			field, _ := r.text(), r.text()
			add(field, r.signed(8))
		}
	case redisHashDump:
		earliest := r.signed(8)
		for n := r.length(); n > 0 && !r.failed; n-- {
			if later, field, _ := r.length(), r.text(), r.text(); later > 0 {
				add(field, earliest+int64(later)-1)
			}
		}
	case redisListpackHashDump:
		r.take(8)
		for triple := range slices.Chunk(r.listpack(), 3) {
			at, _ := strconv.ParseInt(string(triple[len(triple)-1]), 10, 64)
			add(triple[0], at)
		}
	default:
		r.failed = true
	}
	if r.failed {
		return store.FieldExpiries{Earliest: 1} // in a format that we cannot read, any field may be about to expire
	}
	return all
}
