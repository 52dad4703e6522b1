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
	// Rename queues a change of the connection's name.
	Rename(name string) error
	// Err returns why the pipe is broken, or nil.
	Err() error
	Close() error
}

// A Receiver takes the answer to one command. It must not block.
type Receiver interface {
	// Receive gets the node's reply, which is valid during the call alone,
	// or an error after which nobody knows whether the command ran.
	Receive(reply []byte, err error)
}
