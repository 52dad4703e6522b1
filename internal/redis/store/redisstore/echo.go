package redisstore

import (
	"bytes"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// Redis lets the line breaks of some Lua errors into its reply, where the further lines read as
// replies of their own. On a shared connection those would go to other clients, as the answers to
// their writes. So a pipe follows whatever may run or compile Lua with an ECHO, and an echoCheck holds
// the reply back until it has seen that nothing lies between the two.
type echoCheck struct {
	echo, answer []byte
	// held is the reply so far, and garbled is set if more has come.
	held    []byte
	garbled bool
}

// echoed marks the receiver of a reply that an ECHO follows.
type echoed struct{ store.Receiver }

func newEchoCheck() echoCheck {
	word := rand.Text()
	return echoCheck{echo: resp.AppendCommand(nil, "ECHO", word), answer: resp.AppendBulk(nil, word)}
}

var luaCommands = [][]byte{[]byte("eval"), []byte("fcall"), []byte("script"), []byte("function"), []byte("multi")}

// mayRunLua goes by the start of the first command's name.
func mayRunLua(commands []byte) bool {
	for range 2 { // the count of arguments, and the name's length
		commands = commands[bytes.IndexByte(commands, '\n')+1:]
	}
	return slices.ContainsFunc(luaCommands, func(name []byte) bool {
		return len(commands) > len(name) && commands[0]|' ' == name[0] && bytes.EqualFold(commands[:len(name)], name)
	})
}

var errEchoLost = errors.New("the end of a script's error cannot be found")

// take is given all that follows such a command. It returns the command's reply at its end.
func (c *echoCheck) take(piece []byte) (reply []byte, err error) {
	switch {
	case c.held == nil && !bytes.Contains(piece, c.answer):
		c.held = bytes.Clone(piece)
		return nil, nil
	case c.held != nil && bytes.Equal(piece, c.answer):
	case bytes.Contains(piece, c.answer):
		return nil, errEchoLost
	case !refusesEcho(piece):
		c.garbled = true
		return nil, nil
	case c.garbled || c.held[0] == '-' || bytes.Contains(c.held, []byte("\r\n-")):
		return nil, errEchoLost // it may as well be a further line of the error
	}
	reply, c.held = c.held, nil
	if c.garbled {
		reply, c.garbled = firstLineOfError(reply), false
	}
	return reply, nil
}

func refusesEcho(piece []byte) bool {
	var refusal resp.Error
	return errors.As(resp.Value(piece).Err(), &refusal) && slices.Contains([]string{"BUSY", "LOADING", "NOPERM"}, refusal.Code())
}

func firstLineOfError(reply []byte) []byte {
	if reply[0] == '-' {
		return resp.AppendError(nil, resp.Value(reply).Text()+" …")
	}
	return resp.AppendError(nil, "ERR the command has run, but its reply is lost: a script's error in it has line breaks")
}
