package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/analyzer/keystats"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/stage"
)

// maxKeysPerRequest bounds the keys in one request or answer.
const maxKeysPerRequest = 1000

// A keyCall is one request about keys. None changes anything.
type keyCall struct {
	stage.Env
	view  *fleetview.View
	query url.Values
	body  io.Reader
}

var keyHandlers = map[string]func(keyCall) (any, error){
	"GET /v1/hot":            keyCall.hot,
	"GET /v1/top":            keyCall.top,
	"GET /v1/keys":           keyCall.keys,
	"GET /v1/models":         keyCall.models,
	"POST /v1/predict/reuse": keyCall.reuse,
	"POST /v1/predict/next":  keyCall.next,
}

func keyRoutes(mux *http.ServeMux, env stage.Env, view *fleetview.View) {
	for pattern, answer := range keyHandlers {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			query, err := url.ParseQuery(r.URL.RawQuery)
			if err != nil {
				respond(w, nil, badRequest(fmt.Errorf("the query: %w; percent-encode each key", err)))
				return
			}
			result, err := answer(keyCall{env, view, query, http.MaxBytesReader(w, r.Body, maxBody)})
			respond(w, result, err)
		})
	}
}

// Hot is the keys that are hot now.
type Hot struct {
	// Rate is the accesses per second that reach the nodes.
	Rate float64            `json:"rate"`
	Keys []fleetview.HotKey `json:"keys"`
	// Tags are the hash tags that take at least half as many accesses as the average node, however many keys they have.
	Tags []fleetview.TopEntry `json:"tags,omitempty"`
}

// Hot asks for up to limit hot keys, or with all for the most used ones, hot or not.
func (c Client) Hot(ctx context.Context, limit int, all bool) (hot Hot, err error) {
	c.query = url.Values{"limit": {strconv.Itoa(limit)}, "all": {strconv.FormatBool(all)}}
	err = c.Get(ctx, &hot, "hot")
	return hot, err
}

func (q keyCall) hot() (any, error) {
	limit, err := limitOf(q.query, summary.TopKeys)
	if err != nil {
		return nil, err
	}
	all, err := strconv.ParseBool(q.query.Get("all"))
	if err != nil && q.query.Has("all") {
		return nil, badRequest(errors.New("all must be true or false"))
	}
	keys, rate := q.view.HotKeys(all)
	return Hot{rate, keys[:min(limit, len(keys))], q.view.LargeTags()}, nil
}

func limitOf(query url.Values, otherwise int) (int, error) {
	if !query.Has("limit") {
		return otherwise, nil
	}
	limit, err := strconv.Atoi(query.Get("limit"))
	if err != nil || limit < 1 || limit > maxKeysPerRequest {
		return 0, badRequest(fmt.Errorf("limit must be from 1 to %d", maxKeysPerRequest))
	}
	return limit, nil
}

// Keys is the statistics of some keys.
type Keys struct {
	// Updated is when an analyzer last stored any.
	Updated time.Time  `json:"updated,omitzero"`
	Keys    []KeyStats `json:"keys"`
}

// KeyStats counts a key's accesses of all kinds, cached reads too.
type KeyStats struct {
	planner.KeyName
	// Tracked is whether any analyzer counts the key. Unless Complete is set, the counts are lower bounds.
	Tracked    bool      `json:"tracked"`
	Complete   bool      `json:"complete"`
	Total      float64   `json:"total"`
	LastHour   float64   `json:"last_hour"`
	LastDay    float64   `json:"last_day"`
	LastAccess time.Time `json:"last_access,omitzero"`
	// Recent has the times of the last accesses, oldest first.
	Recent []time.Time `json:"recent"`
}

func (q keyCall) keys() (any, error) {
	limit, err := limitOf(q.query, 100)
	if err != nil {
		return nil, err
	}
	asked := q.query["key"]
	if len(asked) > maxKeysPerRequest {
		return nil, badRequest(fmt.Errorf("%d keys are asked for, and the limit is %d", len(asked), maxKeysPerRequest))
	}
	records, err := q.view.KeyStats()
	if err != nil {
		return nil, err
	}
	answer, snapshots, now := Keys{Keys: []KeyStats{}}, snapshotsOf(records), q.Now().UnixMicro()
	for _, record := range records {
		if record.Time.After(answer.Updated) {
			answer.Updated = record.Time
		}
	}
	for _, key := range asked {
		stats := keystats.Lookup(snapshots, xxhash.Sum64String(key), now)
		stats.Name, stats.Cut = key, false
		answer.Keys = append(answer.Keys, keyStatsOf(stats))
	}
	if len(asked) == 0 {
		for _, stats := range keystats.Top(snapshots, limit, now) {
			answer.Keys = append(answer.Keys, keyStatsOf(stats))
		}
	}
	return answer, nil
}

func snapshotsOf(records []summary.KeyRecord) []*keystats.Snapshot {
	snapshots := make([]*keystats.Snapshot, len(records))
	for i, record := range records {
		snapshots[i] = record.Stats
	}
	return snapshots
}

func keyStatsOf(s keystats.Stats) KeyStats {
	stats := KeyStats{
		KeyName: planner.NameOf(s.Name, s.Cut), Tracked: len(s.Recent) > 0, Complete: s.Complete,
		Total: s.Total, LastHour: s.LastHour, LastDay: s.LastDay, Recent: []time.Time{},
	}
	for _, at := range s.Recent {
		stats.LastAccess = time.UnixMicro(at).UTC()
		stats.Recent = append(stats.Recent, stats.LastAccess)
	}
	return stats
}
