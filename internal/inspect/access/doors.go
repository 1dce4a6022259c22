package access

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/inspect"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// Notes says where the doors of cfg give more or less than the policy does.
func Notes(cfg *door.Config) []string {
	var notes []string
	if cfg.HTTP.Auth.Bearer.Cert != "" {
		notes = append(notes, "a token signed by http.auth.bearer.cert may do what its own access claim says, whatever the policy")
	}
	for _, spec := range cfg.Specs {
		switch {
		case !spec.On || !spec.UsesPolicy:
		case spec.Protects == door.ProtectsAny:
			notes = append(notes, spec.Name+" lets every authenticated caller pass, whatever the policy")
		case spec.Protects == door.ProtectsCache:
			notes = append(notes, "at "+spec.Name+", the cache section comes first: it may let anyone read, and may refuse every write")
		case spec.Sight.BlindPush != "":
			notes = append(notes, spec.Name+" cannot see all of a request: a write may need both create and update, and a condition on what it cannot see fails")
		}
	}
	return notes
}

// Reach is how far a token gets among the doors that ask the policy.
type Reach struct {
	// Identity is the one at the first door that takes the token.
	Identity authn.Identity
	// Only lists the repositories that those doors ask about, or is nil if that can be any.
	Only []string
	// Notes name the doors at which it has another identity, or none.
	Notes []string
}

// Assume returns the reach that a token with the claims had when it was new. entry may be empty.
func Assume(ctx context.Context, cfg *door.Config, tokens *authn.Authenticator, claims []byte, entry string) (reach Reach, rejection error) {
	specs := slices.DeleteFunc(slices.Clone(cfg.Specs), func(s door.Spec) bool { return !s.On || !s.UsesPolicy })
	if len(specs) == 0 {
		specs = []door.Spec{{}}
	}
	for _, spec := range specs {
		id, err := tokens.WithAudiences(cfg.Audiences(spec)...).InsecureAssume(ctx, authn.Assumption{Claims: claims, Entry: entry, At: whenNew(claims)})
		switch {
		case err != nil:
			rejection, reach.Notes = err, append(reach.Notes, spec.Name+" does not take this token, so none of this holds there")
		case !reach.Identity.Anonymous() && id.Entry() != reach.Identity.Entry():
			reach.Notes = append(reach.Notes, fmt.Sprintf("at %s another entry takes this token, as %q; choose that one with --entry", spec.Name, id.Username()))
		default:
			reach.Identity, reach.Only = id, append(reach.Only, spec.Repository)
			if spec.Repository != "" {
				reach.Notes = append(reach.Notes, fmt.Sprintf("%s asks the policy only about the repository %q", spec.Name, spec.Repository))
			}
		}
	}
	if reach.Identity.Anonymous() {
		return Reach{}, rejection
	}
	if slices.Contains(reach.Only, "") {
		reach.Only = nil
	}
	return reach, nil
}

// Entrance is what a door with rules of its own, rather than the policy, says to a workload's token.
type Entrance struct {
	Door    string  `json:"door"`
	Verdict Verdict `json:"verdict"`
	Rule    string  `json:"rule,omitempty"`
	Reason  string  `json:"reason,omitempty"`
	// Policies holds the declared trust policies that take the workload's run, in the order in which they are asked.
	Policies []trust.Policy `json:"trustPolicies,omitempty"`
}

// Verdict is a door's answer to a token alone.
type Verdict string

// The verdicts.
const (
	Allowed Verdict = "allowed"
	Denied  Verdict = "denied"
	// Depends means that the door takes the token, and that the request or the store decides the rest.
	Depends Verdict = "depends"
)

// Entrances lists the doors with rules of their own that accept a token with the claims, as it was when new.
func Entrances(ctx context.Context, env *door.Env, claims []byte, entry string) ([]Entrance, error) {
	explainer, err := inspect.Of(env)
	if err != nil {
		return nil, err
	}
	var entrances []Entrance
	for _, spec := range env.Config.Specs {
		if !spec.On || !spec.OwnRules && (!spec.Reserved || len(spec.Audiences) == 0) {
			continue
		}
		report, err := explainer.Explain(ctx, inspect.Question{Request: inspect.Request{Door: spec.Name}, Claims: claims, Entry: entry, At: whenNew(claims)})
		if err != nil {
			return nil, err
		}
		if report.Verdict == audit.Rejected {
			continue
		}
		entrance := Entrance{Door: spec.Name, Verdict: Denied, Rule: report.Rule, Reason: report.Reason}
		switch {
		case slices.Contains(trust.Ecosystems, spec.Name):
			tokens, _ := env.Views(spec)
			id, err := tokens.InsecureAssume(ctx, authn.Assumption{Claims: claims, Entry: entry, At: whenNew(claims)})
			if err != nil {
				return nil, err
			}
			entrance = publisher(ctx, env.Config, spec.Name, id)
		case !report.Allowed:
		case len(spec.Params) == 0:
			entrance.Verdict = Allowed
		case len(spec.Rules) == 0:
			entrance.Reason = "the door takes the token, but has no rule that could allow a request"
		default:
			entrance.Verdict, entrance.Reason = Depends, "the door takes the token, and puts each request to "+quoted(spec.Rules, ", ")
		}
		entrances = append(entrances, entrance)
	}
	return entrances, nil
}

// publisher is the entrance of an ecosystem's door, which has taken the token of id.
func publisher(ctx context.Context, cfg *door.Config, ecosystem string, id authn.Identity) Entrance {
	entrance := Entrance{Door: ecosystem, Verdict: Depends, Reason: "no declared trust policy takes this run; those in the store are not looked at"}
	for _, p := range cfg.Trust.Declared().All() {
		if p.Ecosystem == ecosystem && p.Match(ctx, id) == nil {
			entrance.Policies = append(entrance.Policies, p)
		}
	}
	if len(entrance.Policies) > 0 {
		entrance.Verdict, entrance.Reason = Allowed, "the first of these that is for the request applies; those in the store are not looked at"
	}
	return entrance
}

// whenNew returns the zero time if the claims do not say. Times cannot just be ignored: a token's life can choose its entry.
func whenNew(claims []byte) time.Time {
	var times struct{ Iat, Nbf float64 }
	if err := json.Unmarshal(claims, &times); err != nil || max(times.Iat, times.Nbf) <= 0 {
		return time.Time{}
	}
	return time.Unix(int64(max(times.Iat, times.Nbf)), 0)
}
