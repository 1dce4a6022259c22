package door

import (
	"context"
	"errors"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
)

// Judge gives a door's verdict. The server, explain, test and replay all get it
// from this one function, so it must depend on nothing but the case and the configuration.
type Judge func(ctx context.Context, c Case) Verdict

// Case is a question, and the way to learn who asks it.
type Case struct {
	audit.Question
	Caller Caller
	// Trace takes the steps. It is nil while serving.
	Trace *celmap.Trace
}

// Caller authenticates. Without a credential it returns the anonymous identity or [authn.ErrNoCredential].
// A judge calls it at most once, and not at all if the credential does not matter.
type Caller func() (authn.Identity, error)

// Known is the Caller for an identity that is at hand.
func Known(id authn.Identity) Caller { return func() (authn.Identity, error) { return id, nil } }

// Verdict is a judge's answer. The zero Verdict grants nothing.
type Verdict struct {
	accesscontrol.Decision
	Identity authn.Identity
	// Err is set if the credential was refused, or if something that the judge needs failed.
	Err error
	// Settled is set if the door's settings decided, whoever asks.
	Settled bool
}

// Outcome classifies v.
func (v Verdict) Outcome() audit.Outcome {
	switch {
	case v.Err != nil:
		return audit.OutcomeOf(v.Err)
	case v.Allowed:
		return audit.Allowed
	case v.Identity.Anonymous() && !v.Settled:
		return audit.Rejected
	}
	return audit.Denied
}

// Rule decides a case whose caller is known.
type Rule func(ctx context.Context, id authn.Identity, c Case) accesscontrol.Decision

// WithToken returns the judge that refuses callers without a good credential, and leaves the others to rule.
func WithToken(rule Rule) Judge {
	return func(ctx context.Context, c Case) Verdict {
		id, err := c.Caller()
		if err == nil && id.Anonymous() {
			err = &authn.Error{Kind: authn.ErrNoCredential, Summary: "authentication required"}
		}
		if err != nil {
			return Verdict{Err: err}
		}
		return Verdict{Decision: rule(ctx, id, c), Identity: id}
	}
}

// WithAnyone is [WithToken], but rule also decides for callers who bring no credential.
func WithAnyone(rule Rule) Judge {
	return func(ctx context.Context, c Case) Verdict {
		id, err := c.Caller()
		if err != nil && !errors.Is(err, authn.ErrNoCredential) {
			return Verdict{Err: err}
		}
		return Verdict{Decision: rule(ctx, id, c), Identity: id}
	}
}

// Accepts is the judge of a question that names no action.
var Accepts = WithToken(func(context.Context, authn.Identity, Case) accesscontrol.Decision {
	return accesscontrol.Decision{Allowed: true, Reason: "the token is accepted; no action was asked about"}
})

// OnActions leaves to judge the questions that name an action, and the rest to [Accepts].
func OnActions(judge Judge) Judge {
	return func(ctx context.Context, c Case) Verdict {
		if c.Action == "" {
			return Accepts(ctx, c)
		}
		return judge(ctx, c)
	}
}

// Judge gets the door's verdict on q and writes it into rec, which the door
// then passes to [Gate.Record], or with an error to [Gate.Refused].
func (g *Gate) Judge(r *http.Request, rec *audit.Record, q audit.Question, caller Caller) Verdict {
	if q.Time.IsZero() {
		q.Time = audit.FromContext(r.Context()).Started
	}
	v := g.judge(r.Context(), Case{Question: q, Caller: caller})
	rec.Asked, rec.Identity, rec.Outcome, rec.Rule, rec.Reason, rec.Err = &q, v.Identity, v.Outcome(), v.Rule, v.Reason, v.Err
	rec.Judged = rec.Outcome
	return v
}
