package cluster

import (
	"fmt"
	"strings"
	"testing"
)

const fromValkey = `a 10.0.0.1:7000@17000,one.example,tls-port=0,shard-id=s myself,master - 0 0 3 connected 0-5 7 [5->-b] [9-<-b]
b fd00::2:7000@17000 master,fail? - 1 1 4 connected 6 8-16383
c :0@0 slave,noaddr a 1 1 3 disconnected
d 10.0.0.4:7000@17000 handshake - 1 0 0 disconnected
`

func TestParseView(t *testing.T) {
	v, err := ParseView(fromValkey)
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(v.Self.ID, v.Migrating, v.Importing)
	for _, m := range v.Members {
		got += fmt.Sprintf("\n%s %q of %q failing %t, epoch %d: %s", m.Endpoint(), m.Hostname, m.Of, m.Failing, m.ConfigEpoch, m.Slots)
	}
	want := `amap[5:b] map[9:b]
10.0.0.1:7000 "one.example" of "" failing false, epoch 3: 0-5,7
[fd00::2]:7000 "" of "" failing true, epoch 4: 6,8-16383
:0 "" of "a" failing true, epoch 3: `
	if got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	for text, cause := range map[string]string{
		"":                                  "line 1 of CLUSTER NODES: 0 fields",
		"a :1@2 master - 0 0 1 connected":   "the server's own",
		"a :1@2 myself - 0 0 1 up 0-16384":  "no slot 16384",
		"a :1@2 myself - 0 0 1 up [1-?-b]":  "not an open slot",
		"a :1@2 myself - 0 0 none up 0-100": "not an epoch",
	} {
		if _, err := ParseView(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: %v, want %q", text, err, cause)
		}
	}
}

func FuzzParseView(f *testing.F) {
	f.Add(fromValkey)
	f.Fuzz(func(t *testing.T, text string) {
		v, err := ParseView(text)
		if err != nil {
			return
		}
		survey, covered := merge([]answer{{view: v}}, true), 0
		for _, p := range survey.Peers {
			covered += p.Slots.Len()
		}
		if covered+survey.Uncovered().Len() != 16384 {
			t.Errorf("%d slots are covered, and %d are not", covered, survey.Uncovered().Len())
		}
	})
}

func TestAPrimaryThatHasNotHeardOfItsFailoverIsNotBelieved(t *testing.T) {
	var answers []answer
	for _, text := range []string{
		"old h:1@2 myself,master - 0 0 1 connected 0-99\nnew h:2@3 slave old 0 0 1 connected\nb h:3@4 master - 0 0 2 connected 100-16383",
		"old h:1@2 master - 0 0 1 connected\nnew h:2@3 master - 0 0 3 connected 0-99\nb h:3@4 myself,master - 0 0 2 connected 100-16383\ndead h:4@5 master,fail - 0 0 0 down",
	} {
		v, err := ParseView(text)
		if err != nil {
			t.Fatal(err)
		}
		answers = append(answers, answer{view: v})
	}
	const want = "{[{new h:2 } {b h:3 }] [] map[b:100-16383 new:0-99]}"
	for _, order := range [][]answer{answers, {answers[1], answers[0]}} {
		if got := fmt.Sprint(merge(order, false).Topology()); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
