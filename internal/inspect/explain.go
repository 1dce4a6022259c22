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

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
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
	env *door.Env
	// judges[i] belongs to env.Config.Specs[i].
	judges []door.Judge
}

// New loads a configuration. With offline set it reads no file that the configuration names, and can only answer for bare claims.
func New(offline bool, loader door.Loader) (*Explainer, error) {
	cfg, loadErr := loader.Load()
	if cfg == nil {
		return nil, loadErr
	}
	if offline {
		cfg.DropKeySources()
	}
	tokens, tokensErr := cfg.Authenticator(nil, nil)
	policy, policyErr := cfg.Policy()
	e, err := Of(&door.Env{Config: cfg, Tokens: tokens, Policy: policy})
	if err := errors.Join(loadErr, tokensErr, policyErr, err); err != nil {
		return nil, err
	}
	return e, nil
}

// Of returns the explainer of a configuration that is compiled already, such as a server's.
func Of(env *door.Env) (*Explainer, error) {
	e := &Explainer{env: env}
	var errs []error
	for _, d := range env.Config.Doors {
		judge, err := d.Judge(env)
		e.judges, errs = append(e.judges, judge), append(errs, err)
	}
	return e, errors.Join(errs...)
}

// Close stops the refresh of any keys that were fetched.
func (e *Explainer) Close() { e.env.Tokens.Close() }

// Explain replays q. An error means that q itself is malformed.
func (e *Explainer) Explain(ctx context.Context, q Question) (Report, error) {
	i, asked, err := e.complete(q.Request)
	if err != nil {
		return Report{}, err
	}
	if q.At.IsZero() {
		q.At = time.Now()
	}
	asked.Time = q.At
	spec := e.env.Config.Specs[i]
	var trace celmap.Trace
	if !spec.On {
		trace.Note("door", "the %s door is not configured, and answers 404 until it is", spec.Name)
	}
	var authenticated int
	v := e.judges[i](ctx, door.Case{Question: asked, Trace: &trace, Caller: func() (authn.Identity, error) {
		id, err := e.identify(ctx, spec, q, &trace)
		authenticated = len(trace.Steps)
		return id, err
	}})
	if v.Err != nil {
		return refusal(v, trace.Steps), nil
	}
	return e.report(v, trace.Steps, authenticated), nil
}

func refusal(v door.Verdict, steps []celmap.Step) Report {
	report := Report{Verdict: v.Outcome(), Reason: v.Err.Error(), Message: authn.AsError(v.Err).Summary, Steps: steps}
	for _, step := range steps { // the last one is from the entry that came furthest
		report.Fix = cmp.Or(step.Fix, report.Fix)
	}
	if errors.Is(v.Err, authn.ErrNoCredential) {
		report.Reason, report.Fix = "there is no credential", "send a token"
	}
	return report
}

// report describes a verdict on a caller whom the first authenticated steps let in.
func (e *Explainer) report(v door.Verdict, steps []celmap.Step, authenticated int) Report {
	id := v.Identity
	report := Report{
		Verdict: v.Outcome(), Allowed: v.Allowed, Username: id.Username(), Groups: e.env.Policy.Groups(id),
		Rule: v.Rule, Reason: v.Reason, Message: v.Message, Steps: steps,
	}
	for i := range steps {
		if i < authenticated || v.Allowed { // what failed for an earlier entry needs no fix
			steps[i].Fix = ""
		}
		report.Fix = cmp.Or(report.Fix, steps[i].Fix)
	}
	switch {
	case report.Verdict == audit.Rejected:
		report.Fix = "send a token, or add an anonymousPolicy"
	case report.Verdict == audit.Denied && report.Fix == "" && strings.HasPrefix(v.Rule, "repositories["):
		report.Fix = fmt.Sprintf("add a policy to %s for the user %q or one of its groups", v.Rule, id.Username())
	}
	return report
}

func (e *Explainer) identify(ctx context.Context, spec door.Spec, q Question, trace *celmap.Trace) (authn.Identity, error) {
	tokens := e.env.Tokens.WithAudiences(e.env.Config.Audiences(spec)...)
	switch {
	case q.Token != "":
		id, err := tokens.Explain(ctx, q.Token, trace)
		if err != nil {
			return id, err
		}
		return id, spec.Takes(id)
	case q.Claims != nil:
		return tokens.InsecureAssume(ctx, authn.Assumption{Claims: q.Claims, Entry: q.Entry, At: q.At, Trace: trace})
	}
	trace.Note("identity", "anonymous")
	return authn.Identity{}, nil
}
