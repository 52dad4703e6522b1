package api

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"strconv"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// Top asks who uses most of a resource.
func (c Client) Top(ctx context.Context, q breakdown.Query) (top fleetview.Top, err error) {
	c.query = url.Values{"by": {q.By.String()}, "sort": {string(q.Sort)}, "node": {q.Node}, "limit": {strconv.Itoa(q.Limit)}}
	err = c.Get(ctx, &top, "top")
	return top, err
}

func (q keyCall) top() (_ any, err error) {
	asked := breakdown.Query{Node: q.query.Get("node"), Sort: cmp.Or(resource.Kind(q.query.Get("sort")), resource.Requests)}
	asked.Limit, err = limitOf(q.query, 20)
	if err != nil {
		return nil, err
	}
	if err := asked.By.UnmarshalText([]byte(cmp.Or(q.query.Get("by"), breakdown.Pattern.String()))); err != nil {
		return nil, badRequest(fmt.Errorf("by: %w", err))
	}
	switch {
	case !breakdown.Resources().Has(asked.Sort):
		return nil, badRequest(fmt.Errorf("sort: %.40q is not requests, cpu, network or memory", asked.Sort))
	case asked.Node != "" && q.Control.State().NodeIndex(asked.Node) < 0:
		return nil, fmt.Errorf("%w node %.130q: `foreshard status` lists them", operate.ErrUnknown, asked.Node)
	}
	return q.view.Top(asked), nil
}
