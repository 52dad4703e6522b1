package server

import (
	"bytes"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
)

// A handler says how a command differs from the default, which is to send it to the owner of its keys' slot.
type handler struct {
	// prepare, if set, runs just before the command is routed or queued, and may refuse it.
	prepare func(*session) (refusal string)
	// mustAsk, if set, reports whether prepare needs a node's answer for this command.
	mustAsk func(*session) bool
	// run, if set, takes the place of routing.
	run func(*session)
	// join is set if the keys may be in different slots. It makes one reply of the nodes' replies.
	join joiner
	// trailing is how many arguments follow the keys of such a command. Every part gets them.
	trailing int
	traits   traits
}

type traits uint8

const (
	// waits marks a handler that may wait for a node or for other clients.
	waits traits = 1 << iota
	// anyNode marks a command that any node can run if it names no key, in a transaction too.
	anyNode
	// neverQueued marks a command that acts at once inside MULTI.
	neverQueued
	// popsFirst marks a command that pops from the first of its keys that is not empty, so they can be tried in turn.
	popsFirst
	beforeLogin
	whileSubscribed
	admin
)

func (h *handler) has(t traits) bool { return h != nil && h.traits&t != 0 }

var defaultHandler handler

// handlers holds the commands that need special handling. A command with no keys that is not listed is
// unsupported, since it could change the state of a connection that all clients share.
var handlers = map[*command.Spec]*handler{}

func init() {
	for names, h := range map[string]*handler{
		"mget":                    {join: joinValues},
		"mset":                    {join: joinFirst, prepare: (*session).checkPairs},
		"del unlink exists touch": {join: joinCounts},
		"sort sort_ro":            {prepare: (*session).checkSortPatterns},
		"copy move":               {prepare: (*session).checkDatabase},
		"bitfield":                {prepare: (*session).announcePadding},
		"sscan hscan zscan":       {prepare: (*session).prepareMemberScan},
		"migrate pfdebug":         {traits: admin},

		"blpop brpop bzpopmin bzpopmax blmpop bzmpop": {run: (*session).block, traits: waits | popsFirst},
		"blmove brpoplpush xread xreadgroup":          {run: (*session).block, traits: waits},

		"multi":   {run: (*session).beginMulti, traits: neverQueued},
		"discard": {run: (*session).discard, traits: neverQueued},
		"exec":    {run: (*session).exec, traits: neverQueued | waits},
		"watch":   {run: (*session).watchKeys, traits: neverQueued | waits},
		"unwatch": {run: (*session).unwatchKeys, traits: anyNode},

		"eval eval_ro":       {prepare: (*session).prepareEval, traits: anyNode},
		"evalsha evalsha_ro": {prepare: (*session).prepareEvalSHA, mustAsk: (*session).lacksScript, traits: anyNode},
		"fcall fcall_ro":     {prepare: (*session).prepareCall, traits: anyNode | waits},
		"script|load":        {run: (*session).loadScript, traits: waits},
		"script|exists":      {run: (*session).scriptExists, traits: waits},
		"script|flush":       {run: (*session).flushScripts, traits: waits},

		"function|load function|delete function|flush function|restore": {run: (*session).changeFunctions, traits: waits},
		"function|list function|dump function|stats":                    {run: (*session).describeFunctions, traits: waits},

		"publish spublish":                      {run: (*session).publish, prepare: (*session).checkChannel, traits: anyNode},
		"subscribe psubscribe ssubscribe":       {run: (*session).subscribe, traits: waits | whileSubscribed},
		"unsubscribe punsubscribe sunsubscribe": {run: (*session).unsubscribe, traits: waits | whileSubscribed},
		"pubsub|channels pubsub|shardchannels":  {run: (*session).listChannels, traits: waits},

		"scan":             {run: (*session).scan, traits: waits},
		"keys":             {run: (*session).listKeys, traits: waits},
		"dbsize":           {run: (*session).countKeys, traits: waits},
		"randomkey":        {run: (*session).randomKey, traits: waits},
		"flushall flushdb": {run: (*session).flushKeys, traits: waits | admin},

		"auth":           {run: (*session).auth, traits: beforeLogin},
		"hello":          {run: (*session).hello, traits: beforeLogin | waits},
		"quit":           {run: (*session).quit, traits: beforeLogin | whileSubscribed | neverQueued},
		"reset":          {run: (*session).reset, traits: beforeLogin | whileSubscribed | neverQueued | waits},
		"ping":           {run: (*session).ping, traits: anyNode | whileSubscribed},
		"echo":           {run: (*session).echo, traits: anyNode},
		"select":         {run: (*session).selectDatabase, prepare: (*session).checkDatabase, traits: anyNode},
		"client|setname": {run: (*session).setName},
		"client|getname": {run: (*session).getName},
		"client|id":      {run: (*session).clientID},
		"client|info":    {run: (*session).clientInfo},
		"client|list":    {run: (*session).listClients, traits: waits},

		"client|setinfo client|capa client|no-evict readonly readwrite": {run: func(s *session) { s.answer(ok) }},

		"info":       {run: (*session).info, traits: waits},
		"role":       {run: (*session).role},
		"config|get": {run: (*session).configGet, traits: waits},

		"config|set config|resetstat config|rewrite slowlog|reset": {run: (*session).broadcast, traits: waits | admin},
		"slowlog|get slowlog|len":                                  {run: (*session).slowLog, traits: waits | admin},
		"pfselftest":                                               {traits: anyNode | admin},

		`time lolwut command command|count command|docs command|getkeys command|getkeysandflags command|info command|list
		command|help object|help xinfo|help xgroup|help script|show pubsub|numsub pubsub|numpat pubsub|shardnumsub`: {traits: anyNode},
	} {
		for name := range strings.FieldsSeq(names) {
			handlers[command.Lookup(bytes.Split([]byte(name), []byte("|")))] = h
		}
	}
}
