package server

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxInbox is how far a socket is read ahead of a command that waits.
const maxInbox = 1 << 20

// A session is one client's connection. It has no goroutine of its own: whoever feeds it runs
// its commands, until one has to wait. A goroutine then takes over until the input is used up.
type session struct {
	*Proxy
	id      uint64
	replies *replies
	// live ends when no more commands will come.
	live    context.Context
	stop    context.CancelFunc
	unwatch []func() bool
	// present ends when the client hangs up, and not when the proxy stops.
	present context.Context
	leave   context.CancelFunc

	// resume, if set, asks for more input after feed has said that it is full.
	resume func()

	mu    sync.Mutex
	inbox []byte
	// queued began with the inbox's first byte.
	queued stopwatch
	// paused is set while the socket is not read, and blocked while a command waits for an element.
	paused, blocked bool
	// busy is set while somebody runs commands. All below is theirs alone.
	busy, ended bool

	parser resp.Parser
	// hurried is set while the feeder runs the commands, and stalled is what it has left undone.
	hurried  bool
	stalled  func(*session)
	quitting bool
	handled  int
	now      time.Time
	arrived  stopwatch // began with the input at hand

	caller
	protocol store.Protocol
	loggedIn bool
	name     string
	multi    *transaction
	watch    watch
	topics   subscriptions

	// These are of the command at hand.
	resp.Command
	// followed is set if another command came with it, and leads if it is also the first of them.
	followed, leads bool

	spec     *command.Spec
	handler  *handler
	keys     []command.Key
	slots    []ring.Slot // by key
	apart    bool
	request  routing.Request
	observer store.Receiver
	accesses []events.Event
}

// admit returns the session of a new client.
func (p *Proxy) admit(client io.WriteCloser) (*session, error) {
	p.door.Lock()
	defer p.door.Unlock()
	if p.open.Err() != nil {
		return nil, errors.New("the proxy is stopping")
	}
	if p.clients.Load() >= int64(p.MaxClients) {
		return nil, errors.New("max number of clients reached")
	}
	p.clients.Add(1)
	p.sessions.Add(1)
	const exactInJavaScript = 1 << 53
	s := &session{Proxy: p, id: 1 + rand.Uint64N(exactInJavaScript-1), replies: newReplies(client, p.MaxUnreadBytes, &p.metrics)}
	s.caller = caller{proxy: p, beforeWaiting: s.flush}
	s.live, s.stop = context.WithCancel(context.Background())
	s.present, s.leave = context.WithCancel(context.Background())
	s.speak(store.RESP2)
	s.setLoggedIn(p.Password == "")

	s.mu.Lock()
	defer s.mu.Unlock()
	s.unwatch = []func() bool{context.AfterFunc(p.open, s.hangUp), context.AfterFunc(p.routing, s.replies.drop)}
	return s, nil
}

// feed takes input without waiting, and keeps no reference to it. It takes none once the session has ended.
func (s *session) feed(input []byte) (taken, full bool) {
	s.mu.Lock()
	if s.ended || s.busy {
		defer s.mu.Unlock()
		if len(s.inbox) == 0 {
			s.queued = s.latency.start()
		}
		if !s.ended {
			s.inbox = append(s.inbox, input...)
		}
		if s.blocked && len(s.inbox) > s.MaxCommandBytes {
			s.stop()
		}
		s.paused = len(s.inbox) > maxInbox && (!s.blocked || s.live.Err() != nil)
		return !s.ended, s.paused
	}
	s.busy = true
	s.mu.Unlock()

	s.hurried, s.arrived = true, s.latency.start()
	s.parser.Feed(input)
	s.runCommands()
	s.hurried = false
	if s.stalled != nil || s.quitting || !s.rest() {
		go s.work()
	}
	return true, false
}

// takeInbox returns the input that has come meanwhile, and whether it is the last.
func (s *session) takeInbox() (input []byte, ended bool) {
	s.mu.Lock()
	input, ended, s.inbox = s.inbox, s.ended, nil
	if len(input) > 0 {
		s.arrived = s.queued
	}
	s.unlockAndResume()
	return input, ended
}

// setBlocked keeps the socket read during a wait, since a hang-up is seen only behind all input.
func (s *session) setBlocked(blocked bool) {
	s.mu.Lock()
	s.blocked = blocked
	s.unlockAndResume()
}

func (s *session) unlockAndResume() {
	paused := s.paused
	s.paused = false
	s.mu.Unlock()
	if paused && s.resume != nil {
		s.resume()
	}
}

// hangUp says that no more input will come. What has come is still run and answered.
func (s *session) hangUp() {
	s.stop()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
	if !s.busy {
		s.busy = true
		go s.work()
	}
}

// rest gives the session up, unless there is more to do.
func (s *session) rest() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.busy = s.ended || len(s.inbox) > 0
	return !s.busy
}

func (s *session) work() {
	for {
		if rest := s.stalled; rest != nil {
			s.stalled = nil
			rest(s)
		}
		input, ended := s.takeInbox()
		s.parser.Feed(input)
		s.runCommands()
		if ended || s.quitting {
			s.finish()
			return
		}
		if s.rest() {
			return
		}
	}
}

func (s *session) runCommands() {
	s.now = s.Now()
	for s.stalled == nil && !s.quitting {
		if s.replies.crowded.Load() {
			s.Command = resp.Command{}
			s.patiently((*session).awaitRoom)
			continue
		}
		var err error
		s.Command, err = s.parser.Next()
		if err != nil {
			s.refuse("ERR " + err.Error())
			s.quitting = true
		}
		if s.Args == nil {
			break
		}
		s.handled++
		s.leads, s.followed = s.parser.Pending() && !s.followed, s.parser.Pending()
		s.handle()
	}
	s.parser.Keep()
	if s.stalled == nil {
		s.Command, s.request = resp.Command{}, routing.Request{}
		clear(s.accesses)
		s.flush()
	}
	s.metrics.commands.Add(float64(s.handled))
	s.handled = 0
}

// patiently goes on with the command at hand in a way that may wait. It must be a handler's last act.
func (s *session) patiently(rest func(*session)) {
	if !s.hurried {
		rest(s)
		return
	}
	s.Command, s.stalled = resp.NewCommand(s.Args...), rest
}

func (s *session) awaitRoom() {
	s.flush()
	s.quitting = !s.replies.awaitRoom()
	s.now = s.Now()
}

func (s *session) flush() {
	s.replies.endBatch()
	s.sender.Flush()
}

// settle returns when every earlier command has been answered.
func (s *session) settle() {
	s.flush()
	s.replies.settle()
}

func (s *session) finish() {
	s.mu.Lock()
	s.ended = true
	s.mu.Unlock()
	s.takeInbox()
	s.stop()
	s.endWatch()
	s.hub.leave(s, s.topics.all())
	s.replies.close()
	for _, stop := range s.unwatch {
		stop()
	}
	s.clients.Add(-1)
	s.sessions.Done()
}
