package authn

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/claimgate/claimgate/authn/internal/keyset"
	"github.com/claimgate/claimgate/celmap"
)

const (
	// outagePatience is how long a request waits for an issuer whose latest fetch failed.
	outagePatience = time.Second
	// siblingPatience is how long it waits for one entry while another has the token's key.
	siblingPatience = 250 * time.Millisecond
)

var errNoEntry = invalid("no issuer entry takes the token", nil)

// attempt is one token on its way through the entries of its issuer.
type attempt struct {
	*token
	trace   *celmap.Trace
	arrived time.Time
	times   times
	// failure is the most telling refusal so far, and rank its weight.
	failure *Error
	rank    int
}

// Ranks of refusals. The further a token came, the more its refusal says.
const (
	rankUnsuited = iota + 1
	rankSignature
	rankUnavailable
	rankGenuine
)

func (at *attempt) refuse(rank int, stage string, e *entry, err *Error) {
	at.trace.Fail(stage, "%v", err)
	if rank > at.rank {
		if err.Cause != nil {
			err.Cause = fmt.Errorf("entry %q: %w", e.name, err.Cause)
		}
		at.failure, at.rank = err, rank
	}
}

// verifyOIDC also returns the signing key, if the identity may be cached.
func (a *Authenticator) verifyOIDC(ctx context.Context, t *token, trace *celmap.Trace) (Identity, *keyset.Key, *Error) {
	at := &attempt{token: t, trace: trace, arrived: time.Now(), failure: errNoEntry}
	entries, err := a.candidates(at)
	if err != nil {
		return Identity{}, nil, err
	}
	if at.times.expiry.IsZero() || at.times.issued.IsZero() {
		trace.Fail("times", "exp is %s and iat is %s; both are required", stamp(at.times.expiry), stamp(at.times.issued))
		return Identity{}, nil, invalid("the token needs the claims exp and iat", nil)
	}
	entries = slices.DeleteFunc(entries, func(e *entry) bool { return !at.checkAlgorithm(e) || !at.checkTimes(e, at.arrived) })

	// The first round uses the keys at hand. Only if that fails does a second
	// ask again, so that one cluster's tokens do not spend another's refetches.
	for _, refetch := range [...]bool{false, true} {
		flights := at.demandKeys(entries, refetch)
		var missed []*entry
		for i, e := range entries {
			if flights != nil {
				at.awaitKeys(ctx, e, flights[i], slices.Concat(missed, entries[i+1:]))
			}
			keys := e.keys.Snapshot()
			signer, err := verifySignature(ctx, e, keys, t)
			if errors.Is(err, errNoKey) && !refetch && (flights == nil || flights[i] == nil) {
				missed = append(missed, e)
				continue
			}
			if err != nil {
				at.refuseSignature(e, keys, err)
				continue
			}
			if trace != nil {
				trace.Pass("signature", "%s by key %q of entry %q", t.alg, signer.ID, e.name)
			}
			id, ok := at.admit(ctx, e)
			switch {
			case ctx.Err() != nil:
				// Hanging up at the right moment must not pick a later entry's identity.
				return Identity{}, nil, AsError(ctx.Err())
			case ok && at.rank == rankUnavailable:
				return id, nil, nil // not for the cache: an earlier entry has yet to have its say
			case ok:
				return id, signer, nil
			}
		}
		entries = missed
	}
	return Identity{}, nil, at.failure
}

// candidates makes the checks that need no key, and returns the entries that suit the token's issuer and audience.
func (a *Authenticator) candidates(at *attempt) ([]*entry, *Error) {
	entries := a.entriesFor(at.issuer)
	if at.issuer == "" || len(entries) == 0 {
		if at.trace != nil {
			a.explainUnknownIssuer(at)
		}
		return nil, &Error{Kind: ErrUnknownIssuer, Summary: "the token's issuer is not trusted", Cause: fmt.Errorf("iss is %.200q", at.issuer)}
	}
	var suited []*entry
	for _, e := range entries {
		ok := slices.ContainsFunc(at.audiences, func(aud string) bool { return slices.Contains(e.audiences, aud) && a.admits(aud) })
		if ok {
			suited = append(suited, e)
		}
		if at.trace != nil {
			a.explainAudience(at, e, ok)
		}
	}
	if len(suited) == 0 {
		var expected []string
		for _, e := range entries {
			expected = append(expected, a.narrow(e.audiences)...)
		}
		return nil, invalid("the token's audience is not accepted", fmt.Errorf("expected one of %q, found %.100q", expected, at.audiences[:min(len(at.audiences), 8)]))
	}
	var err *Error
	if sub, _ := at.claims["sub"].(string); sub == "" {
		err = invalid("the token needs a non-empty sub claim", nil)
	} else {
		at.times, err = at.token.times()
	}
	if err != nil {
		at.trace.Fail("token", "%v", err)
		return nil, err
	}
	return suited, nil
}

func (at *attempt) checkAlgorithm(e *entry) bool {
	ok := slices.Contains(e.algorithms, at.alg)
	if !ok {
		at.refuse(rankUnsuited, "signature", e, invalid("the token's algorithm is not accepted", fmt.Errorf("expected one of %q, found %q", e.algorithms, at.alg)))
	}
	return ok
}

func (at *attempt) checkTimes(e *entry, now time.Time) bool {
	if err := at.times.check(now, e.skew, e.maxLifetime); err != nil {
		at.refuse(rankUnsuited, "times", e, err)
		at.trace.Suggest("use a fresh token that suits the entry, and compare the clocks of the issuer and this machine")
		return false
	}
	if at.trace != nil {
		at.trace.Pass("times", "now %s; iat %s, nbf %s, exp %s; clockSkew %s",
			stamp(now), stamp(at.times.issued), stamp(at.times.notBefore), stamp(at.times.expiry), e.skew)
	}
	return true
}

// demandKeys starts the fetches of one round together, so that a slow entry does not delay the next one's.
func (at *attempt) demandKeys(entries []*entry, refetch bool) []*keyset.Flight {
	var flights []*keyset.Flight
	for i, e := range entries {
		if !refetch && e.keys.Snapshot().Tried() {
			continue
		}
		if flights == nil {
			flights = make([]*keyset.Flight, len(entries))
		}
		if first := slices.IndexFunc(entries, func(other *entry) bool { return other.keys == e.keys }); first < i {
			flights[i] = flights[first]
		} else {
			flights[i] = e.keys.Demand()
		}
	}
	return flights
}

// awaitKeys waits for the keys of e, but not for long if one of the entries that are still in play has the token's key.
func (at *attempt) awaitKeys(ctx context.Context, e *entry, flight *keyset.Flight, others []*entry) {
	if flight == nil {
		return
	}
	before := e.keys.Snapshot()
	if before.Err != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, at.arrived.Add(outagePatience))
		defer cancel()
	}
	offers := func(e *entry) bool { return e.keys.Snapshot().Offers(at.kid, at.alg, time.Now()) }
	poll := time.NewTicker(siblingPatience)
	defer poll.Stop()
	for askedOthers := false; flight != nil; {
		select {
		case <-ctx.Done():
			return
		case <-poll.C:
			if offers(e) || slices.ContainsFunc(others, offers) {
				return
			}
			if !askedOthers {
				at.demandKeys(others, true)
				askedOthers = true
			}
		case <-flight.Done:
			// A refresh that was already running may have read the keys just before a rotation.
			if !before.Tried() || !flight.Started.Before(at.arrived) || offers(e) || e.keys.Snapshot().Err != nil {
				return
			}
			flight = e.keys.Demand()
		}
	}
}

func (at *attempt) refuseSignature(e *entry, keys *keyset.Snapshot, err error) {
	if errors.Is(err, errNoKey) && (keys.Err != nil || !keys.Usable(time.Now())) {
		cause := keys.Err
		if cause == nil {
			cause = errors.New("the keys have not arrived yet")
		}
		at.refuse(rankUnavailable, "signature", e, &Error{
			Kind: ErrUnavailable, Summary: "the token's issuer cannot be reached", Cause: cause, RetryAfter: keyset.RetryAfter,
		})
		at.trace.Suggest("check the issuer's URL and certificateAuthorityFile; for a private cluster set jwksUrl and tokenFile")
		return
	}
	if errors.Is(err, errNoKey) {
		err = fmt.Errorf("%w: kid is %.100q, alg is %s; %d keys are usable, skipped: %q", err, at.kid, at.alg, len(keys.Keys), keys.Skipped)
	}
	at.refuse(rankSignature, "signature", e, invalid("the token could not be verified", err))
	at.trace.Suggest("the token was changed, or comes from another cluster or instance with the same issuer URL")
}

// admit applies the entry's claim patterns and mapping to a genuine token.
func (at *attempt) admit(ctx context.Context, e *entry) (Identity, bool) {
	refuse := func(summary string, cause error) (Identity, bool) {
		if at.rank < rankGenuine {
			at.rank = rankGenuine
			at.failure = &Error{Kind: ErrClaimsRefused, Summary: summary, Cause: fmt.Errorf("entry %q: %w", e.name, cause), Claims: at.claims}
		}
		return Identity{}, false
	}
	for _, rule := range e.claims {
		value, present := at.claims[rule.name]
		if !rule.matches(value) {
			found := "no such claim"
			if present {
				found = fmt.Sprintf("%.200q", fmt.Sprint(value))
			}
			err := fmt.Errorf("claim %q: expected one of %q, found %s", rule.name, rule.patterns, found)
			at.trace.Fail("claims", "%v", err)
			at.trace.Suggest("if this workload should pass, add a pattern for it; a pattern must match the whole value")
			return refuse(fmt.Sprintf("the token's %s claim is not accepted", rule.name), err)
		}
		if at.trace != nil {
			at.trace.Pass("claims", "claim %q: expected one of %q, found %.200q", rule.name, rule.patterns, fmt.Sprint(value))
		}
	}
	result, err := e.mapper.Map(ctx, at.claims, at.trace)
	if err == nil {
		return Identity{&identity{Result: result, claims: at.claims, claimBytes: decodedSize(at.payload), expiry: at.times.expiry, entry: e}}, true
	}
	if at.trace != nil {
		explainMapping(at, err)
	}
	if failed, ok := errors.AsType[*celmap.ValidationError](err); ok && failed.Message != "" {
		return refuse(failed.Message, err)
	}
	return refuse("the token's claims are not accepted", err)
}
