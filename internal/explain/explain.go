// Package explain replays decisions outside the server, through the code that
// serves: one at a time with its steps, or a table of them as a test.
package explain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door/exchange"
	"github.com/claimgate/claimgate/internal/door/tokenreview"
	"github.com/claimgate/claimgate/internal/door/tokenservice"
)

// Request is what the caller asks for: an action on a repository, an exchange, or with neither only to be known.
type Request struct {
	// Door defaults to exchange with a Service, and otherwise to registry.
	Door       config.Door          `json:"door"`
	Repository string               `json:"repository"`
	Action     accesscontrol.Action `json:"action"`
	Reference  string               `json:"reference"`
	Method     string               `json:"method"`
	ClientIP   string               `json:"clientIp"`
	UserAgent  string               `json:"userAgent"`
	TLSVersion string               `json:"tlsVersion"`
	exchange.Request
}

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

var defaultMethods = map[accesscontrol.Action]string{
	accesscontrol.Read: http.MethodGet, accesscontrol.Create: http.MethodPost, accesscontrol.Update: http.MethodPut, accesscontrol.Delete: http.MethodDelete,
}

// complete fills in the defaults of r, and refuses a request that no door would see.
func (e *Explainer) complete(r *Request) error {
	if r.Service != "" {
		if r.Door = cmp.Or(r.Door, config.DoorExchange); r.Door != config.DoorExchange || e.cfg.Exchange == nil || r.Action != "" {
			return errors.New("a service needs the exchange door, an exchange section, and no action")
		}
		if r.Repository != "" {
			r.Repositories = append(slices.Clip(r.Repositories), r.Repository)
		}
		return r.Validate(e.cfg.Exchange)
	}
	if r.Door = cmp.Or(r.Door, config.DoorRegistry); r.Door == config.DoorCache && e.cfg.Cache != nil && r.Action != "" {
		r.Repository = cmp.Or(r.Repository, e.cfg.Cache.Repository)
	}
	switch {
	case !slices.Contains(config.Doors, r.Door):
		return fmt.Errorf("the door must be one of %q", config.Doors)
	case len(r.Repositories)+len(r.Permissions) > 0 || r.Silo != "" || r.Duration != 0:
		return errors.New("repositories, permissions, silo and duration need a service: github or oxide")
	case r.Action == "" && r.Repository == "" && r.Reference == "":
		return nil
	case defaultMethods[r.Action] == "":
		return errors.New("the action must be read, create, update or delete")
	case !accesscontrol.ValidRepository(r.Repository):
		return fmt.Errorf("%.300q is not a repository name", r.Repository)
	case !slices.Contains([]config.Door{config.DoorRegistry, config.DoorTokenService, config.DoorForwardAuth, config.DoorCache}, r.Door):
		return fmt.Errorf("the %s door has no actions on repositories", r.Door)
	case r.Action == accesscontrol.Create && (r.Reference != "" || r.Door == config.DoorCache):
		r.Method = cmp.Or(r.Method, http.MethodPut)
	}
	r.Method = cmp.Or(r.Method, defaultMethods[r.Action])
	return nil
}

// Explain replays q. An error means that q itself is malformed.
func (e *Explainer) Explain(ctx context.Context, q Question) (Report, error) {
	if err := e.complete(&q.Request); err != nil {
		return Report{}, err
	}
	if q.At.IsZero() {
		q.At = time.Now()
	}
	var trace celmap.Trace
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
		return tokens.Explain(ctx, q.Token, trace)
	case q.Claims != nil:
		return tokens.InsecureAssume(ctx, authn.Assumption{Claims: q.Claims, Entry: q.Entry, At: q.At, Trace: trace})
	}
	trace.Note("identity", "anonymous")
	return authn.Identity{}, nil
}

func (e *Explainer) decide(ctx context.Context, id authn.Identity, q Question, trace *celmap.Trace) accesscontrol.Decision {
	req := accesscontrol.Request{
		Action: q.Action, Repository: q.Repository, Reference: q.Reference, Time: q.At,
		Method: q.Method, UserAgent: q.UserAgent, ClientIP: q.ClientIP, TLSVersion: q.TLSVersion,
	}
	switch {
	case id.Delegated() && q.Door != config.DoorRegistry && q.Door != config.DoorForwardAuth:
		return accesscontrol.Decision{Reason: "this door takes no registry tokens"}
	case id.Anonymous() && q.Action == "":
		return accesscontrol.Decision{Reason: "there is no credential"}
	case q.Service != "":
		return e.rules.Decide(ctx, id, e.policy.Groups(id), q.Request.Request, trace)
	case q.Door == config.DoorTokenReview:
		return tokenreview.Decide(id.Username(), e.policy.Groups(id))
	case q.Action == "":
		return accesscontrol.Decision{Allowed: true, Reason: "the token is accepted; no action was asked about"}
	case q.Door == config.DoorTokenService:
		return tokenservice.Decide(ctx, e.policy, id, req, trace)
	case q.Door != config.DoorRegistry:
		trace.Note("door", "this is the policy's answer; the %s door's own settings and limits apply besides", q.Door)
	}
	return e.policy.Explain(ctx, id, req, trace)
}
