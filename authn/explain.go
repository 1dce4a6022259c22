package authn

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/celmap"
)

// Assumption is a set of claims to be taken on trust.
type Assumption struct {
	// Claims is the payload of a token, as JSON.
	Claims []byte
	// Entry, if set, is the [Identity.Entry] or the name of the only entry to try.
	Entry string
	// At is when exp, iat and nbf are checked, if they are present. The zero time skips that.
	At time.Time
	// Expiry, if set, replaces the exp claim as the identity's expiry.
	Expiry time.Time
	// Trace, if set, records each step.
	Trace *celmap.Trace
}

// InsecureAssume maps claims as if a genuine token had carried them. It makes
// every check but that of the signature, and no request. Use it to test a
// policy, or for claims that were verified earlier and kept safe; never for
// claims from a caller. Every error is an [*Error].
func (a *Authenticator) InsecureAssume(ctx context.Context, given Assumption) (Identity, error) {
	claims, err := celmap.ParseClaims(given.Claims)
	if err != nil {
		given.Trace.Fail("token", "%v", err)
		return Identity{}, invalid("the claims are malformed", err)
	}
	at := &attempt{token: newToken(claims), trace: given.Trace, failure: errNoEntry}
	entries, failure := a.candidates(at)
	if failure != nil {
		return Identity{}, failure
	}
	for _, e := range entries {
		if given.Entry != "" && given.Entry != e.id && given.Entry != e.name {
			continue
		}
		if given.At.IsZero() {
			at.trace.Note("times", "not checked")
		} else if !at.checkTimes(e, given.At) {
			continue
		}
		at.trace.Note("signature", "not checked: these are bare claims, mapped by entry %q", e.name)
		id, ok := at.admit(ctx, e)
		if ctx.Err() != nil {
			return Identity{}, AsError(ctx.Err())
		}
		if ok {
			if !given.Expiry.IsZero() {
				id.data.expiry = given.Expiry
			}
			return id, nil
		}
	}
	return Identity{}, at.failure
}

func (a *Authenticator) explainUnknownIssuer(at *attempt) {
	configured := slices.Sorted(maps.Keys(a.byIssuer))
	at.trace.Fail("entry", "expected an issuer among %q, found %.200q", configured, at.issuer)
	at.trace.Suggest("add an entry under http.auth.bearer.oidc whose issuer is exactly the token's iss")
	for _, issuer := range configured {
		if strings.EqualFold(strings.TrimSuffix(issuer, "/"), strings.TrimSuffix(at.issuer, "/")) {
			at.trace.Suggest("the issuer %q differs only in a trailing slash or letter case; it must be exactly %q", issuer, at.issuer)
		}
	}
}

func (a *Authenticator) explainAudience(at *attempt, e *entry, suited bool) {
	at.trace.Pass("entry", "%q trusts the issuer %.200q", e.name, at.issuer)
	expected := a.narrow(e.audiences)
	if suited {
		at.trace.Pass("audience", "expected one of %q, found %.200q", expected, at.audiences)
		return
	}
	at.trace.Fail("audience", "expected one of %q, found %.200q", expected, at.audiences)
	if slices.ContainsFunc(at.audiences, func(aud string) bool { return slices.Contains(e.audiences, aud) }) {
		at.trace.Suggest("the entry accepts this audience, but it belongs to another door; ask for a token with one of %q", expected)
	} else {
		at.trace.Suggest("ask the platform for a token with one of the audiences %q", expected)
	}
}

func explainMapping(at *attempt, err error) {
	switch text := err.Error(); {
	case strings.Contains(text, "no such key: kubernetes.io/"):
		at.trace.Suggest("projected tokens have no flat kubernetes.io/... claims; use claims['kubernetes.io'].namespace and claims['kubernetes.io'].serviceaccount.name")
	case strings.Contains(text, "no such key"):
		at.trace.Suggest("the token has the claims %q; guard an optional one with has()", slices.Sorted(maps.Keys(at.claims)))
	default:
		at.trace.Suggest("if this workload should pass, change the expression in claimMapping")
	}
}
