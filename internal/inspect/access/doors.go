package access

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/door"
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

// whenNew returns the zero time if the claims do not say. Times cannot just be ignored: a token's life can choose its entry.
func whenNew(claims []byte) time.Time {
	var times struct{ Iat, Nbf float64 }
	if err := json.Unmarshal(claims, &times); err != nil || max(times.Iat, times.Nbf) <= 0 {
		return time.Time{}
	}
	return time.Unix(int64(max(times.Iat, times.Nbf)), 0)
}
