// Package inspect replays decisions outside the server, through the code that
// serves: one at a time with its steps, or a table of them as a test.
package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/exchange"
)

// Question is one decision to replay. Without Token and Claims the caller is anonymous.
type Question struct {
	Request
	Token  string
	Claims []byte
	// Entry names the issuer entry for Claims, where entries differ only in their keys.
	Entry string
	// At is the time of the request for Claims and for conditions. The zero time means now.
	At time.Time
}

// Report is a decision with its steps.
type Report struct {
	Verdict  audit.Outcome `json:"verdict"`
	Allowed  bool          `json:"allowed"`
	Username string        `json:"username,omitempty"`
	Groups   []string      `json:"groups,omitempty"`
	Rule     string        `json:"rule,omitempty"`
	Reason   string        `json:"reason,omitempty"`
	// Message is the text of the operator's or of claimgate's that the caller would see.
	Message string        `json:"message,omitempty"`
	Fix     string        `json:"fix,omitempty"`
	Steps   []celmap.Step `json:"steps"`
}

// Explainer answers questions about one configuration.
type Explainer struct {
	cfg    *config.Config
	tokens *authn.Authenticator
	policy *accesscontrol.Policy
	rules  exchange.Rules
}

// New loads the files. With offline set it reads no file that they name, and can only answer for bare claims.
func New(offline bool, paths ...string) (*Explainer, error) {
	cfg, err := config.Load(paths...)
	if cfg == nil {
		return nil, err
	}
	if offline {
		cfg.DropKeySources()
	}
	e, errs := &Explainer{cfg: cfg}, [4]error{err}
	e.tokens, errs[1] = cfg.Authenticator(nil, nil)
	e.policy, errs[2] = cfg.Policy()
	if cfg.Exchange != nil {
		e.rules, errs[3] = exchange.CompileRules(cfg.Exchange.Rules)
	}
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	return e, nil
}

// Close stops the refresh of any keys that were fetched.
func (e *Explainer) Close() { e.tokens.Close() }

// Explain replays q. An error means that q itself is malformed.
func (e *Explainer) Explain(ctx context.Context, q Question) (Report, error) {
	if err := e.complete(&q.Request); err != nil {
		return Report{}, err
	}
	if q.At.IsZero() {
		q.At = time.Now()
	}
	var trace celmap.Trace
	if !e.cfg.Serves(q.Door) {
		trace.Note("door", "the %s door is not configured, and answers 404 until it is", q.Door)
	}
	if report, settled := e.settleCache(q.Request, &trace); settled {
		return report, nil
	}
	id, err := e.identify(ctx, q, &trace)
	if err != nil {
		report := Report{Verdict: audit.OutcomeOf(err), Reason: err.Error(), Message: authn.AsError(err).Summary, Steps: trace.Steps}
		for _, step := range trace.Steps { // the last one is from the entry that came furthest
			report.Fix = cmp.Or(step.Fix, report.Fix)
		}
		return report, nil
	}
	// What failed for an earlier entry needs no fix.
	authenticated := len(trace.Steps)
	decision := e.decide(ctx, id, q, &trace)
	report := Report{
		Verdict: audit.Allowed, Allowed: decision.Allowed, Username: id.Username(), Groups: e.policy.Groups(id),
		Rule: decision.Rule, Reason: decision.Reason, Message: decision.Message, Steps: trace.Steps,
	}
	for i := range report.Steps {
		if i < authenticated || decision.Allowed {
			report.Steps[i].Fix = ""
		}
		report.Fix = cmp.Or(report.Fix, report.Steps[i].Fix)
	}
	switch {
	case decision.Allowed:
	case id.Anonymous() && e.needsToken(q.Request):
		report.Verdict, report.Fix = audit.Rejected, "send a token"
	case id.Anonymous():
		report.Verdict, report.Fix = audit.Rejected, "send a token, or add an anonymousPolicy"
	case report.Fix == "" && strings.HasPrefix(decision.Rule, "repositories["):
		report.Verdict, report.Fix = audit.Denied, fmt.Sprintf("add a policy to %s for the user %q or one of its groups", decision.Rule, id.Username())
	default:
		report.Verdict = audit.Denied
	}
	return report, nil
}

func (e *Explainer) identify(ctx context.Context, q Question, trace *celmap.Trace) (authn.Identity, error) {
	tokens := e.tokens.WithAudiences(e.cfg.Audiences(q.Door)...)
	switch {
	case q.Token != "":
		id, err := tokens.Explain(ctx, q.Token, trace)
		if err != nil {
			return id, err
		}
		return id, door.Takes(e.cfg, q.Door, id)
	case q.Claims != nil:
		return tokens.InsecureAssume(ctx, authn.Assumption{Claims: q.Claims, Entry: q.Entry, At: q.At, Trace: trace})
	}
	trace.Note("identity", "anonymous")
	return authn.Identity{}, nil
}
