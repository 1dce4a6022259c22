// Package publishing is trusted publishing without a protocol, for the doors of
// package registries: the verdict of the trust policies, and the keys that they give.
package publishing

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// Exchange is the action of buying a key. In a question, the repository is the package and the reference its version.
const Exchange = "exchange"

// The parameters that a person can give.
var (
	PackageParam  = door.Param{Key: "package", Flag: "package", Usage: "for nuget and npm: the package"}
	UsernameParam = door.Param{Key: "username", Flag: "username", Usage: "for nuget: the user whose trust policies apply (default any)"}
)

// The parameters that the server adds, so that its decision can be made again without the store.
const (
	// storedPolicy holds, as JSON, each stored policy that bears on the decision.
	storedPolicy = "storedPolicy"
	// keyPolicy and keyPackage describe the key that the request came with.
	keyPolicy  = "keyPolicy"
	keyPackage = "keyPackage"
	// held marks a key's use as it happens, which only the key's policy decides. It is not
	// recorded: a replay asks about the run, whose key today's first match would give.
	held = "held"
	// boughtActions and boughtPackages are the key's, if its policy has been widened since.
	boughtActions  = "boughtActions"
	boughtPackages = "boughtPackages"
	// byPerson marks a question that a person has put, for which nobody has looked in the store.
	byPerson = "byPerson"
)

// Complete is the [door.Spec.Complete] of an ecosystem's door, for the questions that trust policies answer.
func Complete(cfg *door.Config, ecosystem string, q *audit.Question) error {
	q.Repository = cmp.Or(q.Params.Get(PackageParam.Key), q.Repository)
	declared := slices.ContainsFunc(cfg.Trust.Declared().All(), func(p trust.Policy) bool { return p.Ecosystem == ecosystem })
	switch {
	case q.Action != "":
	case q.Repository != "":
		q.Action = trust.Push
	case declared || len(q.Params) > 0:
		q.Action = Exchange
	default:
		return nil
	}
	if actions := append(trust.Actions(ecosystem), Exchange); !slices.Contains(actions, string(q.Action)) {
		return fmt.Errorf("the actions of %s's trust policies are %s", ecosystem, strings.Join(actions, ", "))
	}
	if q.Repository != "" && !trust.ValidPackage(ecosystem, q.Repository) {
		return fmt.Errorf("%.300q is no %s package; another ecosystem's needs its door", q.Repository, ecosystem)
	}
	q.Params = url.Values{UsernameParam.Key: q.Params[UsernameParam.Key], byPerson: {"true"}}
	return nil
}

// Rules is the [door.Spec.Rules] of an ecosystem's door. Doors are described before the policies are checked.
func Rules(cfg *door.Config, ecosystem string) []string {
	var rules []string
	for _, p := range cfg.Trust.Policies {
		if cmp.Or(trust.Fold(p.Ecosystem), trust.NuGet) == ecosystem {
			rules = append(rules, trust.DeclaredRule(p.Name))
		}
	}
	return rules
}

// HasKey reports whether q came with the key of a trust policy.
func HasKey(q audit.Question) bool { return q.Params.Has(keyPolicy) }

// Judge gives the verdict of the ecosystem's trust policies. A key may read what it may write.
func Judge(env *door.Env, ecosystem string) door.Judge {
	return door.OnActions(func(ctx context.Context, c door.Case) door.Verdict {
		v := door.Accepts(ctx, c)
		if v.Err == nil {
			v.Decision, v.Err = decide(ctx, env, v.Identity, c, requestOf(ecosystem, c.Question))
		}
		return v
	})
}

func decide(ctx context.Context, env *door.Env, id authn.Identity, c door.Case, r trust.Request) (accesscontrol.Decision, error) {
	if id.Revocable() {
		c.Trace.Fail("trust", "%v", apikey.ErrRevocable)
		c.Trace.Suggest("publish with the token of an entry that has no revocationCheck")
		return accesscontrol.Decision{}, apikey.ErrRevocable
	}
	if reason := beyondKey(c.Params, r); reason != "" {
		c.Trace.Fail("trust", "%s", reason)
		c.Trace.Suggest("get a new key for this")
		return accesscontrol.Decision{Rule: "the key", Reason: reason, Message: reason}, nil
	}
	policies, err := policiesOf(env.Config.Trust.Declared(), c.Params)
	switch {
	case err != nil:
		return accesscontrol.Decision{Reason: err.Error()}, nil //nolint:nilerr // no retry would mend it
	case !c.Params.Has(byPerson):
	case env.Store == nil:
		c.Trace.Note("trust", "only trustPolicies is looked at here; the server goes on to the policies in its store")
	default:
		stored, err := nearestStored(ctx, env.Store, id, r)
		if err != nil {
			return accesscontrol.Decision{}, err
		}
		policies = append(policies, stored...)
	}
	return trust.Choose(ctx, policies, id, r, c.Trace), nil
}

// beyondKey says why r is more than the request's key was issued for, if it is.
func beyondKey(params url.Values, r trust.Request) string {
	if own := params.Get(keyPackage); own != "" && own != r.Package {
		return "the key is for the package " + own + " alone"
	}
	bought := trust.Policy{Ecosystem: r.Ecosystem, Actions: params[boughtActions], Packages: params[boughtPackages]}
	if params.Has(boughtActions) && (r.Action != "" && !bought.Allows(r.Action) || r.Package != "" && !bought.Lists(r.Package)) {
		return "the key's trust policy did not allow this when the key was issued"
	}
	return ""
}

// nearestStored returns the stored policies that bear on r. Its error is an [*authn.Error].
func nearestStored(ctx context.Context, db *store.Store, id authn.Identity, r trust.Request) ([]*trust.Policy, error) {
	var stored []trust.Policy
	var err error
	if r.ByUser() {
		stored, err = db.Policies(ctx, r.Username)
	} else {
		stored, err = db.RepositoryPolicies(ctx, trust.RepositoryID(id))
	}
	if err != nil {
		return nil, apikey.StoreDown(err)
	}
	return trust.Nearest(ctx, stored, id, r), nil
}

func requestOf(ecosystem string, q audit.Question) trust.Request {
	r := trust.Request{Ecosystem: ecosystem, Username: q.Params.Get(UsernameParam.Key), Package: q.Repository}
	if q.Action != Exchange && q.Action != accesscontrol.Read {
		r.Action = string(q.Action)
	}
	return r
}

// policiesOf returns the policies that are asked, the declared before the stored.
func policiesOf(declared *trust.Declared, params url.Values) ([]*trust.Policy, error) {
	var policies []*trust.Policy
	add := func(p *trust.Policy) {
		if !params.Has(held) || p.ID == params.Get(keyPolicy) {
			policies = append(policies, p)
		}
	}
	for i := range declared.All() {
		add(&declared.All()[i])
	}
	for _, text := range params[storedPolicy] {
		p := &trust.Policy{}
		if err := json.Unmarshal([]byte(text), p); err != nil {
			return nil, fmt.Errorf("the recorded trust policy is damaged: %w", err)
		}
		add(p)
	}
	return policies, nil
}

func addStored(params url.Values, p *trust.Policy) {
	text, _ := json.Marshal(p) // it has been read from JSON
	params.Add(storedPolicy, string(text))
}
