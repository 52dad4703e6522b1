package store

// A Protocol is a version of RESP.
type Protocol uint8

// The protocols that a [Pipe] speaks.
const (
	RESP2 Protocol = 2
	RESP3 Protocol = 3
)

// A Pipe carries clients' commands to a node, in order. Its methods are safe for concurrent
// use and never wait. It never reconnects and never repeats a command.
type Pipe interface {
	// Send queues a command in RESP, and keeps no reference to it. If it returns an error,
	// the command was not sent. Otherwise the receiver is called exactly once.
	Send(command []byte, to Receiver) error
	// Queue is Send for a number of commands that nothing may come between. The receiver is
	// called once for each. They may wait in the pipe until the next Flush.
	Queue(commands []byte, count int, to Receiver) error
	Flush()
	// Listen has what a node sends unasked in RESP3, published messages and invalidations,
	// passed to onPush, and nil when the pipe breaks. It must not block, or keep a reference.
	Listen(onPush func(push []byte))
	// Rename queues a change of the connection's name.
	Rename(name string) error
	// Err returns why the pipe is broken, or nil.
	Err() error
	Close() error
}

// A Successor is a pipe that can end an earlier one on the node.
type Successor interface {
	// Supersede has the node drop what it has yet to run of a broken pipe, before any command that is queued later.
	// It does nothing if the node does not allow that.
	Supersede(broken Pipe)
}

// A Receiver takes the answer to one command. It must not block.
type Receiver interface {
	// Receive gets the node's reply, which is valid during the call alone,
	// or an error after which nobody knows whether the command ran.
	Receive(reply []byte, err error)
}

// ReceiverFunc makes a [Receiver] of a function.
type ReceiverFunc func(reply []byte, err error)

// Receive implements [Receiver].
func (f ReceiverFunc) Receive(reply []byte, err error) { f(reply, err) }

// Discard is the receiver for an answer that nobody needs.
var Discard Receiver = ReceiverFunc(func([]byte, error) {})
