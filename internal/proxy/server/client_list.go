package server

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"
)

// A clientList has a proxy's own clients, among which job queues look for their workers by name.
type clientList struct {
	// mu also guards each session's name against other sessions.
	mu   sync.Mutex
	byID map[uint64]*session
}

func (l *clientList) add(s *session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byID == nil {
		l.byID = map[uint64]*session{}
	}
	l.byID[s.id] = s
}

func (l *clientList) remove(s *session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.byID, s.id)
}

func (l *clientList) rename(s *session, name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.name = name
}

// describe returns the fields that any session may read. The proxy does not keep a client's port.
func (s *session) describe() string {
	return fmt.Sprintf("id=%d addr=%s name=%s age=%d db=0 user=%s",
		s.id, net.JoinHostPort(s.replies.recorder.address, "0"), s.name, time.Since(s.began)/time.Second, s.Username)
}

func (s *session) clientInfo() {
	s.answer(s.verbatim(fmt.Sprintf("%s sub=%d psub=%d ssub=%d resp=%d\n",
		s.describe(), len(s.topics[channels]), len(s.topics[patterns]), len(s.topics[shardChannels]), s.protocol)))
}

func (s *session) listClients() {
	if len(s.Args) > 2 {
		s.refuse("ERR the Foreshard proxy does not filter CLIENT LIST")
		return
	}
	var lines []string
	s.clientList.mu.Lock()
	for _, client := range s.clientList.byID {
		lines = append(lines, client.describe()+"\n")
	}
	s.clientList.mu.Unlock()
	slices.Sort(lines)
	s.answer(s.verbatim(strings.Join(lines, "")))
}
