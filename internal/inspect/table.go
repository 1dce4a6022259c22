package inspect

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config/document"
	"github.com/claimgate/claimgate/internal/door"
)

// table is a file of cases.
type table struct {
	// Claims is what the cases' own claims are laid over.
	Claims *document.Node `json:"claims"`
	Cases  []testCase     `json:"cases"`
}

type testCase struct {
	Name      string         `json:"name"`
	Claims    *document.Node `json:"claims"`
	Anonymous bool           `json:"anonymous"`
	Entry     string         `json:"entry"`
	Time      time.Time      `json:"time"`
	Request   Request        `json:"request"`

	Expect   audit.Outcome `json:"expect"`
	Username string        `json:"username"`
	Groups   *[]string     `json:"groups"`
	Message  string        `json:"message"`
}

// Result is the outcome of one case.
type Result struct {
	Name string
	// Mismatch says how the case failed. It is empty if it passed.
	Mismatch string
	Report   Report
}

// Test runs the table in data. The error joins all that is wrong with the table itself.
func (e *Explainer) Test(ctx context.Context, name string, data []byte) ([]Result, error) {
	root, err := document.Parse(name, data)
	if err != nil {
		return nil, err
	}
	var t table
	decoder := document.Decoder{File: name}
	decoder.Unknown = func(path string, n *document.Node) bool { return t.param(&decoder, e.env.Config.Params(), path, n) }
	decoder.Decode(root, &t)
	errs := decoder.Errors
	if len(t.Cases) == 0 {
		errs = append(errs, fmt.Errorf("%s: cases: there are none", name))
	}
	var results []Result
	for i, c := range t.Cases {
		c.Expect = audit.Outcome(strings.ToLower(string(c.Expect)))
		report, err := e.run(ctx, t.Claims, c)
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: cases[%d]: %w", name, i, err))
		}
		results = append(results, Result{Name: cmp.Or(c.Name, fmt.Sprintf("cases[%d]", i)), Mismatch: c.mismatch(report), Report: report})
	}
	return results, errors.Join(errs...)
}

// param takes n if it is a door's parameter in the request of a case.
func (t *table) param(d *document.Decoder, params []door.Param, path string, n *document.Node) bool {
	var i int
	var key string
	if _, err := fmt.Sscanf(path, "cases[%d].request.%s", &i, &key); err != nil {
		return false
	}
	found := slices.IndexFunc(params, func(p door.Param) bool { return strings.EqualFold(p.Key, n.Key) })
	if found < 0 {
		return false
	}
	p, request := params[found], &t.Cases[i].Request
	if request.Params.Has(p.Key) {
		d.Errorf(n, path, "the key is repeated")
	}
	values := []*document.Node{n}
	if p.List && n.Kind == document.List {
		values = n.Children
	}
	for _, value := range values {
		if value.Kind == document.List || value.Kind == document.Object {
			d.Errorf(value, path, "want a single value")
		}
		request.AddParam(p.Key, value.Text)
	}
	return true
}

func (e *Explainer) run(ctx context.Context, shared *document.Node, c testCase) (Report, error) {
	if !slices.Contains([]audit.Outcome{audit.Allowed, audit.Denied, audit.Rejected}, c.Expect) {
		return Report{}, errors.New("expect must be allowed, denied (by the policy) or rejected (the token)")
	}
	q := Question{Request: c.Request, Entry: c.Entry, At: c.Time}
	if c.Anonymous {
		if c.Claims != nil {
			return Report{}, errors.New("an anonymous case has no claims")
		}
		return e.Explain(ctx, q)
	}
	claims := map[string]any{}
	for _, layer := range []*document.Node{shared, c.Claims} {
		if layer != nil {
			object, ok := layer.Value().(map[string]any)
			if !ok {
				return Report{}, errors.New("claims must be an object")
			}
			maps.Copy(claims, object)
		}
	}
	// Without these any token is rejected, so a case that expects that would pass for the wrong reason.
	for _, required := range []string{"iss", "aud", "sub"} {
		if _, present := claims[required]; !present {
			return Report{}, fmt.Errorf("claims needs %s, here or at the top of the file", required)
		}
	}
	var err error
	if q.Claims, err = json.Marshal(claims); err != nil {
		return Report{}, err
	}
	return e.Explain(ctx, q)
}

func (c testCase) mismatch(r Report) string {
	switch {
	case r.Verdict != c.Expect:
		return fmt.Sprintf("expected %s, got %s", c.Expect, r.Verdict)
	case c.Username != "" && r.Username != c.Username:
		return fmt.Sprintf("expected the username %q, got %q", c.Username, r.Username)
	case c.Groups != nil && !slices.Equal(slices.Sorted(slices.Values(*c.Groups)), slices.Sorted(slices.Values(r.Groups))):
		return fmt.Sprintf("expected the groups %q, got %q", *c.Groups, r.Groups)
	case !strings.Contains(r.Message, c.Message):
		return fmt.Sprintf("expected a message with %q, got %q", c.Message, r.Message)
	}
	return ""
}
