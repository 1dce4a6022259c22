package inspect

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
)

// Request is what the caller asks for: an action on a repository, something
// that a door's parameters describe, or with neither only to be known.
type Request struct {
	// Door defaults to the first one that knows the Params.
	Door       string               `json:"door"`
	Repository string               `json:"repository"`
	Action     accesscontrol.Action `json:"action"`
	Reference  string               `json:"reference"`
	Method     string               `json:"method"`
	ClientIP   string               `json:"clientIp"`
	UserAgent  string               `json:"userAgent"`
	TLSVersion string               `json:"tlsVersion"`
	// Params holds the keys of [door.Spec.Params].
	Params url.Values `json:"-"`
}

// AddParam adds a value to a door's parameter, unless it is empty.
func (r *Request) AddParam(key, value string) {
	if value == "" {
		return
	}
	if r.Params == nil {
		r.Params = url.Values{}
	}
	r.Params.Add(key, value)
}

// complete returns the index of r's door and the question for it. It refuses a request that the door would never see.
func (e *Explainer) complete(r Request) (int, audit.Question, error) {
	q := audit.Question{Params: maps.Clone(r.Params), Request: accesscontrol.Request{
		Action: r.Action, Repository: r.Repository, Reference: r.Reference,
		Method: r.Method, UserAgent: r.UserAgent, ClientIP: r.ClientIP, TLSVersion: r.TLSVersion,
	}}
	i, err := e.doorOf(r)
	if err != nil {
		return 0, q, err
	}
	switch spec := e.env.Config.Specs[i]; {
	case spec.Complete != nil:
		err = spec.Complete(&q)
	case q.Action != "" || q.Repository != "" || q.Reference != "":
		err = fmt.Errorf("the %s door has no actions on repositories", spec.Name)
	}
	return i, q, err
}

func (e *Explainer) doorOf(r Request) (int, error) {
	specs, keys := e.env.Config.Specs, slices.Sorted(maps.Keys(r.Params))
	knows := func(s door.Spec) bool {
		return !slices.ContainsFunc(keys, func(key string) bool {
			return !slices.ContainsFunc(s.Params, func(p door.Param) bool { return p.Key == key })
		})
	}
	if r.Door == "" {
		if i := slices.IndexFunc(specs, func(s door.Spec) bool { return s.On && knows(s) }); i >= 0 {
			return i, nil
		}
		if i := slices.IndexFunc(specs, knows); i >= 0 {
			return i, nil
		}
		return 0, fmt.Errorf("no one door takes all of %s", strings.Join(keys, ", "))
	}
	i := slices.IndexFunc(specs, func(s door.Spec) bool { return s.Name == r.Door })
	if i < 0 {
		return 0, fmt.Errorf("the door must be one of %q", e.env.Config.Names())
	}
	if !knows(specs[i]) {
		return 0, fmt.Errorf("the %s door does not take all of %s", r.Door, strings.Join(keys, ", "))
	}
	return i, nil
}
