package publishing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/store"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// Desk gives out and takes back the keys of one door, whose name is its ecosystem's.
// Each [door.Problem] that it returns has been recorded; a denial by the policies is a 403.
type Desk struct {
	*door.Gate
	KeyLifetime time.Duration
	// KeyInterval, if positive, is the least time between two keys of one user.
	KeyInterval time.Duration
	// KeysPerToken is how many keys one token buys.
	KeysPerToken int
}

// Order is a request for a key: for all the packages of a user's policy, or for one package.
type Order struct{ Username, Package string }

// Sell trades the caller's token for a key, under the first policy that matches.
func (d *Desk) Sell(w http.ResponseWriter, r *http.Request, caller door.Caller, order Order) (secret string, expires time.Time, problem *door.Problem) {
	q := audit.Question{Request: accesscontrol.Request{Action: Exchange, Repository: order.Package}, Params: url.Values{}}
	rec := audit.Record{Action: Exchange, Repository: order.Package, Details: map[string]string{"nuget_user": order.Username}}
	if order.Username != "" {
		q.Params.Set(UsernameParam.Key, order.Username)
	}
	id, err := caller()
	if err != nil {
		v := d.Judge(r, &rec, q, func() (authn.Identity, error) { return id, err })
		return "", expires, d.refuse(w, r, rec, v)
	}
	rec.Identity = id
	request := requestOf(d.Spec.Name, q)
	stored, err := nearestStored(r.Context(), d.Store, id, request)
	if err != nil {
		return "", expires, d.Refused(w, r, rec, err)
	}
	for _, p := range stored {
		addStored(q.Params, p)
	}
	v := d.Judge(r, &rec, q, door.Known(id))
	if !v.Allowed {
		return "", expires, d.refuse(w, r, rec, v)
	}
	policy := d.named(v.Rule, stored)
	rec.Details["policy_id"], rec.Details["nuget_user"] = policy.ID, policy.Username

	secret, key, err := d.mint(r.Context(), id, policy, order.Package)
	if err != nil {
		return "", expires, d.Refused(w, r, rec, d.mintRefusal(err, request))
	}
	rec.Details["key_id"], rec.Details["expires"] = key.ID, key.Expires.Format(time.RFC3339)
	d.Record(r, rec)
	return secret, key.Expires, nil
}

// named returns the policy that the rule of an allowing verdict stands for.
func (d *Desk) named(rule string, stored []*trust.Policy) trust.Policy {
	for _, p := range stored {
		if p.Rule() == rule {
			return *p
		}
	}
	declared := d.Config.Trust.Declared().All()
	return declared[slices.IndexFunc(declared, func(p trust.Policy) bool { return p.Rule() == rule })]
}

func (d *Desk) mint(ctx context.Context, id authn.Identity, policy trust.Policy, name string) (string, store.Key, error) {
	order := apikey.Order{
		Identity: id, Kind: policy.Ecosystem, Username: cmp.Or(policy.Username, id.Username()), Policy: policy.ID, Scope: name,
		Lifetime: d.KeyLifetime, Interval: d.KeyInterval, Spare: d.KeysPerToken - 1,
	}
	if policy.Declared {
		order.Declared = &policy
	}
	return apikey.Mint(ctx, d.Store, order)
}

func (d *Desk) mintRefusal(err error, request trust.Request) error {
	switch throttled, tooSoon := errors.AsType[*store.ThrottledError](err); {
	case tooSoon:
		return &authn.Error{
			Kind: authn.ErrRateLimited, RetryAfter: max(throttled.Wait, time.Second),
			Summary: fmt.Sprintf("a user gets one key per keyInterval (%s); %v", d.KeyInterval, throttled),
		}
	case errors.Is(err, store.ErrReplay) && d.KeysPerToken > 1:
		return door.Rejection(fmt.Sprintf("the token is used up: the limit is %d keys for one token, and none after a key of another kind", d.KeysPerToken))
	case errors.Is(err, store.ErrReplay):
		return door.Rejection("the token's jti has been used already")
	case errors.Is(err, store.ErrNotFound):
		return door.Rejection(request.NoPolicy())
	}
	return apikey.Refusal(err)
}

// refuse records a verdict that does not allow.
func (d *Desk) refuse(w http.ResponseWriter, r *http.Request, rec audit.Record, v door.Verdict) *door.Problem {
	if v.Err != nil {
		return d.Refused(w, r, rec, v.Err)
	}
	d.Record(r, rec)
	return door.Problemf(http.StatusForbidden, "%s", cmp.Or(v.Message, "no trust policy allows this"))
}
