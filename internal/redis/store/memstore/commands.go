package memstore

import (
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A pipe runs each command as it is sent.
type pipe struct {
	*conn
	protocol store.Protocol
}

func (p pipe) Send(command []byte, to store.Receiver) error {
	var args []string
	for _, arg := range resp.Value(command).Elements() {
		args = append(args, arg.Text())
	}
	var reply []byte
	if err := p.do(func(n *Node) { reply = n.run(p.protocol, args) }); err != nil {
		return err
	}
	to.Receive(reply, nil)
	return nil
}

func (p pipe) Queue(commands []byte, count int, to store.Receiver) error {
	for _, command := range resp.Value(append(resp.AppendArray(nil, count), commands...)).Elements() {
		if err := p.Send(command, to); err != nil {
			return err
		}
	}
	return nil
}

func (pipe) Flush()              {}
func (pipe) Listen(func([]byte)) {}

func (p pipe) Rename(name string) error { return p.do(func(*Node) { p.name = name }) }

// run knows GET, SET with or without PX, DEL, INCR, HEXISTS of a token, and XACK, which stands for all of a stream's
// group commands: it counts like INCR, and tells watchers only when it creates its key.
func (n *Node) run(protocol store.Protocol, args []string) []byte {
	n.commands++
	if len(args) < 2 {
		return resp.AppendError(nil, "ERR a node in memory runs only commands with a key")
	}
	name, key := strings.ToUpper(args[0]), args[1]
	v, found := n.get(key)
	switch {
	case name == "GET" && found:
		return resp.AppendBulk(nil, v.text)
	case name == "GET" && protocol == store.RESP3:
		return []byte("_\r\n")
	case name == "GET":
		return []byte("$-1\r\n")
	case name == "SET" && len(args) == 3:
		n.set(key, value{text: args[2]})
		return []byte("+OK\r\n")
	case name == "SET" && len(args) == 5 && strings.EqualFold(args[3], "PX"):
		life, _ := strconv.ParseInt(args[4], 10, 64)
		n.set(key, value{text: args[2], expiresAt: n.now().UnixMilli() + life})
		return []byte("+OK\r\n")
	case name == "DEL" && found:
		n.delete(key)
		return resp.AppendInt(nil, 1)
	case name == "DEL":
		return resp.AppendInt(nil, 0)
	case name == "HEXISTS" && key == store.TokensKey && len(args) == 3:
		return resp.AppendInt(nil, int64(min(len(n.tokens[args[2]]), 1)))
	case name == "INCR" || name == "XACK":
		return n.count(key, v, name == "XACK")
	}
	return resp.AppendError(nil, "ERR a node in memory does not know this command")
}

func (n *Node) count(key string, v value, unannounced bool) []byte {
	count, err := strconv.ParseInt("0"+v.text, 10, 64)
	if err != nil {
		return resp.AppendError(nil, "ERR value is not an integer or out of range")
	}
	v.text, v.usedAt = strconv.FormatInt(count+1, 10), n.now()
	if unannounced && v.quiet {
		n.setUnannounced(key, v)
	} else {
		v.quiet = v.quiet || unannounced
		n.set(key, v)
	}
	return resp.AppendInt(nil, count+1)
}
