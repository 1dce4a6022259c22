package access

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/inspect"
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
			notes = append(notes, fmt.Sprintf("at %s, the cache section comes first: anyone may read unless it has protectReads, and a write needs allowPut or allowDelete", spec.Name))
		case spec.Sight.BlindPush != "":
			notes = append(notes, spec.Name+" cannot see all of a request: a write may need both create and update, and a condition on what it cannot see fails")
		}
	}
	return notes
}

// Assume returns the identity that a token with the claims had when it was
// new, at the first door that takes it and asks the policy. entry may be empty.
func Assume(ctx context.Context, cfg *door.Config, tokens *authn.Authenticator, claims []byte, entry string) (id authn.Identity, err error) {
	var specs []door.Spec
	for _, spec := range cfg.Specs {
		if spec.On && spec.UsesPolicy {
			specs = append(specs, spec)
		}
	}
	if specs == nil {
		specs = []door.Spec{{}}
	}
	for _, spec := range specs {
		id, err = tokens.WithAudiences(cfg.Audiences(spec)...).InsecureAssume(ctx, authn.Assumption{Claims: claims, Entry: entry, At: whenNew(claims)})
		if err == nil {
			break
		}
	}
	return id, err
}

// Entrance is what a door with rules of its own, rather than the policy, says to a workload's token.
type Entrance struct {
	Door    string `json:"door"`
	Allowed bool   `json:"allowed"`
	Rule    string `json:"rule,omitempty"`
	Reason  string `json:"reason,omitempty"`
}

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
		if report.Verdict != audit.Rejected {
			entrances = append(entrances, Entrance{spec.Name, report.Allowed, report.Rule, report.Reason})
		}
	}
	return entrances, nil
}

// whenNew returns the zero time if the claims do not say. Times cannot just be ignored: a token's life can choose its entry.
func whenNew(claims []byte) time.Time {
	var times struct{ Iat, Nbf float64 }
	if err := json.Unmarshal(claims, &times); err != nil || max(times.Iat, times.Nbf) <= 0 {
		return time.Time{}
	}
	return time.Unix(int64(max(times.Iat, times.Nbf)), 0)
}
