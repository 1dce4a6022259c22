package door

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
)

// GuardConfig returns the parts of a registry guard for this door.
func (g *Gate) GuardConfig() oci.Config {
	bearer := g.Config.HTTP.Auth.Bearer
	return oci.Config{
		Authenticator: g, Policy: g.Policy, Realm: bearer.Realm, Service: bearer.Service,
		BaseURL: g.Edge.BaseURL, Describe: g.Edge.Describe, Observe: g.observe,
	}
}

func (g *Gate) observe(r *http.Request, e oci.Event) {
	rec := audit.Record{Identity: e.Identity, Action: e.Action, Repository: e.Repository, Reference: e.Reference, Err: e.Err}
	if q := e.Question; q != nil {
		rec.Asked = &audit.Question{Request: q.Request, Params: guardParams(q)}
		if len(q.Tags) > 0 {
			rec.Details = map[string]string{"tags": summarize(q.Tags)}
		}
	}
	if e.Err == nil {
		g.Decided(r, rec, e.Decision)
		return
	}
	rec.Outcome = audit.OutcomeOf(e.Err)
	if _, malformed := errors.AsType[*oci.Refusal](e.Err); malformed {
		rec.Outcome = audit.Invalid
	}
	g.Record(r, rec)
}

func summarize(tags []string) string {
	const most = 10
	if len(tags) <= most {
		return strings.Join(tags, " ")
	}
	return fmt.Sprintf("%s (and %d more)", strings.Join(tags[:most], " "), len(tags)-most)
}

// The keys under which a question holds the parts of an [oci.Question].
const (
	keyTags           = "tags"
	keyPartOf         = "partOf"
	keyOr             = "orAction"
	keyBlind          = "unasked"
	keyAnonymousLogin = "anonymousLogin"
)

// GuardParams is the [Spec.Params] of a door that judges by [Env.ByGuard].
func GuardParams() []Param {
	yesOrNo := []string{"true", "false"}
	return []Param{
		{Key: keyTags, Flag: "tag", List: true, Usage: "for a delete by digest: the tags of that manifest"},
		{Key: keyPartOf, List: true, Usage: "for a delete by digest: the tags of the images that need that manifest or blob"},
		{Key: keyOr, Choices: []string{"create", "update", "delete"}, Usage: "an action that would do as well, as delete does for cancelling an upload"},
		{Key: keyBlind, Choices: yesOrNo, Usage: "the registry was not asked about its tags"},
		{Key: keyAnonymousLogin, Choices: yesOrNo, Usage: "the caller has logged in without a credential"},
	}
}

// guardParams is nil for most questions.
func guardParams(q *oci.Question) (params url.Values) {
	set := func(present bool, key string, values ...string) {
		if !present {
			return
		}
		if params == nil {
			params = url.Values{}
		}
		params[key] = slices.Clone(values)
	}
	set(len(q.Tags) > 0, keyTags, q.Tags...)
	set(len(q.PartOf) > 0, keyPartOf, q.PartOf...)
	set(q.Or != "", keyOr, string(q.Or))
	set(q.Blind, keyBlind, "true")
	set(q.AnonymousLogin, keyAnonymousLogin, "true")
	return params
}

// ByGuard returns the [Rule] by which a registry guard decides. blind says of
// a question that the door cannot ask the registry about it; it may be nil.
func (e *Env) ByGuard(blind func(audit.Question) bool) Rule {
	return func(ctx context.Context, id authn.Identity, c Case) accesscontrol.Decision {
		q := oci.Question{
			Request: c.Request, Tags: c.Params[keyTags], PartOf: c.Params[keyPartOf], Or: accesscontrol.Action(c.Params.Get(keyOr)),
			Blind: c.Params.Get(keyBlind) == "true" || blind != nil && blind(c.Question), AnonymousLogin: c.Params.Get(keyAnonymousLogin) == "true",
		}
		if deletesByDigest(c.Question) && !q.Blind && len(q.Tags)+len(q.PartOf) == 0 {
			c.Trace.Note("door", "this must also be allowed for each tag that it would remove or break; the question names none")
		}
		return oci.Decide(ctx, e.Policy, id, q, c.Trace)
	}
}

func deletesByDigest(q audit.Question) bool {
	return q.Action == accesscontrol.Delete && (q.Reference == "" || strings.Contains(q.Reference, ":"))
}

// CompleteGuarded is the [Spec.Complete] of a door with [GuardParams].
func CompleteGuarded(q *audit.Question) error {
	if (q.Params.Has(keyTags) || q.Params.Has(keyPartOf)) && !deletesByDigest(*q) {
		return errors.New("tags belong to a delete by digest; give a single tag as the reference")
	}
	return CompleteAction(q)
}
