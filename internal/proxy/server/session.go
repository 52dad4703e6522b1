package server

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxInbox is how much input is buffered while a command waits, before reading pauses.
const maxInbox = 1 << 20

// A session is one client's connection. It has no goroutine of its own: the caller of feed runs its commands
// inline until one has to wait. A new goroutine then takes over until the input is used up.
type session struct {
	*Proxy
	id      uint64
	began   time.Time
	replies *replyQueue
	// inputCtx ends when no more commands will come.
	inputCtx      context.Context
	cancelInput   context.CancelFunc
	stopCallbacks []func() bool
	client        *routing.Client

	// resume, if set, asks for more input after feed has said that it is full.
	resume func()

	mu    sync.Mutex
	inbox []byte
	// inboxTimer started when the inbox's first byte arrived.
	inboxTimer stopwatch
	// paused is set while the socket is not read, and blocked while a command waits for an element.
	paused, blocked bool
	// busy is set while a goroutine runs commands. Only that goroutine may use the fields below.
	busy, ended bool

	parser resp.Parser
	// inline is set while feed's caller, which must not block, runs the commands. deferred is the step it left for a goroutine.
	inline     bool
	deferred   func(*session)
	quitting   bool
	handled    int
	now        time.Time
	inputTimer stopwatch // started when the current input arrived

	nodeCaller
	protocol store.Protocol
	loggedIn bool
	name     string
	multi    *transaction
	watch    watchState
	topics   subscriptions
	// space gives keys their slots. It stays the same throughout a transaction.
	space           ring.Space
	hashingArgument hashingArgument

	// The rest describes the current command.
	resp.Command
	// hasNext is set if more input follows the command, and firstInPipeline if it is also the first of its pipeline.
	hasNext, firstInPipeline bool

	spec      *command.Spec
	handler   *handler
	keys      []command.Key
	slots     []ring.Slot // by key
	multiSlot bool
	request   routing.Request
	observer  store.Receiver
	// size is that of the command as the client sent it.
	size int
	// editReply, if set, undoes in the reply what the proxy has changed in the command. cursor is set for a scan of one key.
	editReply replyEdit
	cursor    *memberCursor
}

// admit returns the session of a new client, which is on the host with the given address.
func (p *Proxy) admit(client io.WriteCloser, address string, patience time.Duration) (*session, error) {
	p.acceptMu.Lock()
	defer p.acceptMu.Unlock()
	if p.acceptCtx.Err() != nil {
		return nil, errors.New("the proxy is stopping")
	}
	if p.clients.Load() >= int64(p.MaxClients) {
		return nil, errors.New("max number of clients reached")
	}
	p.clients.Add(1)
	p.sessions.Add(1)
	const exactInJavaScript = 1 << 53
	s := &session{Proxy: p, id: 1 + rand.Uint64N(exactInJavaScript-1), began: time.Now(), replies: newReplies(client, p.MaxUnreadBytes, &p.metrics)}
	s.replies.recorder = callRecorder{proxy: p, client: s.id, address: address}
	s.nodeCaller = nodeCaller{proxy: p, beforeWaiting: s.flush}
	s.inputCtx, s.cancelInput = context.WithCancel(context.Background())
	s.client = routing.NewClient(clock.Real{}, patience)
	s.setProtocol(store.RESP2)
	s.setLoggedIn(p.Password == "")
	p.clientList.add(s)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopCallbacks = []func() bool{context.AfterFunc(p.acceptCtx, s.endInput), context.AfterFunc(p.routingCtx, s.replies.drop)}
	return s, nil
}

// feed takes input without waiting, and keeps no reference to it. It takes none once the session has ended.
func (s *session) feed(input []byte) (taken, full bool) {
	s.mu.Lock()
	if s.ended || s.busy {
		defer s.mu.Unlock()
		if len(s.inbox) == 0 {
			s.inboxTimer = s.latency.start()
		}
		if !s.ended {
			s.inbox = append(s.inbox, input...)
		}
		if s.blocked && len(s.inbox) > s.MaxCommandBytes {
			s.cancelInput()
		}
		s.paused = len(s.inbox) > maxInbox && (!s.blocked || s.inputCtx.Err() != nil)
		return !s.ended, s.paused
	}
	s.busy = true
	s.mu.Unlock()

	s.inline, s.inputTimer = true, s.latency.start()
	s.parser.Feed(input)
	s.runCommands()
	s.inline = false
	if s.deferred != nil || s.quitting || !s.tryRelease() {
		go s.work()
	}
	return true, false
}

// takeInbox returns the input that has come meanwhile, and whether it is the last.
func (s *session) takeInbox() (input []byte, ended bool) {
	s.mu.Lock()
	input, ended, s.inbox = s.inbox, s.ended, nil
	if len(input) > 0 {
		s.inputTimer = s.inboxTimer
	}
	s.unlockAndResume()
	return input, ended
}

// setBlocked keeps reading the socket during a blocking command, since a disconnect shows only after all input is read.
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

// endInput says that no more input will come. What has come is still run and answered.
func (s *session) endInput() {
	s.cancelInput()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
	if !s.busy {
		s.busy = true
		go s.work()
	}
}

// tryRelease clears busy and reports true, unless there is more input or the session has ended.
func (s *session) tryRelease() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.busy = s.ended || len(s.inbox) > 0
	return !s.busy
}

func (s *session) work() {
	for {
		if step := s.deferred; step != nil {
			s.deferred = nil
			s.runBlocking(step)
		}
		input, ended := s.takeInbox()
		s.parser.Feed(input)
		s.runCommands()
		if ended || s.quitting {
			s.finish()
			return
		}
		if s.tryRelease() {
			return
		}
	}
}

func (s *session) runCommands() {
	s.now = s.Now()
	for s.deferred == nil && !s.quitting {
		if s.replies.full.Load() {
			s.Command = resp.Command{}
			s.runBlocking((*session).awaitRoom)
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
		s.firstInPipeline, s.hasNext = s.parser.Pending() && !s.hasNext, s.parser.Pending()
		s.handle()
	}
	s.parser.Keep()
	if s.deferred == nil {
		s.Command, s.request, s.cursor, s.editReply = resp.Command{}, routing.Request{}, nil, nil
		s.flush()
	}
	s.metrics.commands.Add(float64(s.handled))
	s.handled = 0
}

// runBlocking runs a step of the current command that may wait: at once on the session's goroutine, and otherwise
// after handing over to one. It must be the last thing that a handler does.
func (s *session) runBlocking(step func(*session)) {
	if !s.inline {
		s.client.BeginWait()
		step(s)
		s.client.EndWait()
		return
	}
	s.Command, s.deferred = resp.NewCommand(s.Args...), step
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

// awaitReplies returns when every earlier command has been answered.
func (s *session) awaitReplies() {
	s.flush()
	s.replies.awaitEmpty()
}

func (s *session) finish() {
	s.mu.Lock()
	s.ended = true
	s.mu.Unlock()
	s.takeInbox()
	s.cancelInput()
	s.endWatch()
	s.hub.unsubscribe(s, s.topics.all())
	s.replies.close()
	for _, stop := range s.stopCallbacks {
		stop()
	}
	s.clientList.remove(s)
	s.clients.Add(-1)
	s.sessions.Done()
}
