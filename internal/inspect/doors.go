package inspect

import (
	"context"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/cacheguard"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/forward"
	"github.com/claimgate/claimgate/internal/door/tokenreview"
	"github.com/claimgate/claimgate/internal/door/tokenservice"
)

// settleCache reports a request that the cache's settings decide, whatever its credential.
func (e *Explainer) settleCache(r Request, trace *celmap.Trace) (Report, bool) {
	if !e.forCache(r) {
		return Report{}, false
	}
	decision, settled := cacheguard.Settle(e.cfg, r.Action)
	report := Report{Verdict: audit.Allowed, Allowed: decision.Allowed, Rule: decision.Rule, Reason: decision.Reason, Message: decision.Message}
	switch {
	case !settled:
		return Report{}, false
	case !decision.Allowed:
		trace.Fail("door", "%s", decision.Reason)
		report.Verdict, report.Fix = audit.Denied, "set "+decision.Rule
	case r.Action == accesscontrol.Read:
		trace.Pass("door", "cache.protectReads is not set, so anyone may read and no credential is looked at")
	default:
		trace.Pass("door", "%s is set and no issuer is configured, so anyone may %s", decision.Rule, r.Action)
	}
	report.Steps = trace.Steps
	return report, true
}

// needsToken reports whether the door refuses an anonymous r without asking the policy.
func (e *Explainer) needsToken(r Request) bool {
	return r.Action == "" || e.cfg.Protects(r.Door) == config.ProtectsAny || e.forCache(r) && r.Action != accesscontrol.Read
}

// decide applies the rules of q's door to a caller whom it has let in.
func (e *Explainer) decide(ctx context.Context, id authn.Identity, q Question, trace *celmap.Trace) accesscontrol.Decision {
	req := accesscontrol.Request{
		Action: q.Action, Repository: q.Repository, Reference: q.Reference, Time: q.At,
		Method: q.Method, UserAgent: q.UserAgent, ClientIP: q.ClientIP, TLSVersion: q.TLSVersion,
	}
	protects := e.cfg.Protects(q.Door)
	switch {
	case id.Anonymous() && e.needsToken(q.Request):
		return accesscontrol.Decision{Reason: "there is no credential"}
	case q.Service != "":
		return e.rules.Decide(ctx, id, e.policy.Groups(id), q.Request.Request, trace)
	case q.Door == config.DoorTokenReview:
		return tokenreview.Decide(id.Username(), e.policy.Groups(id))
	case q.Door == config.DoorNuGet:
		return accesscontrol.Decision{Allowed: true, Reason: "the token is accepted; a key also needs a trust policy, and the server's log says why each one failed"}
	case q.Action == "":
		return accesscontrol.Decision{Allowed: true, Reason: "the token is accepted; no action was asked about"}
	case q.Door == config.DoorTokenService:
		return tokenservice.Decide(ctx, e.policy, id, req, trace)
	case protects == config.ProtectsAny:
		trace.Pass("door", "forwardAuth.protects is any, so every identity passes and accessControl does not apply")
		return forward.AnyIdentity
	case q.Door == config.DoorForwardAuth:
		if req.Unseen = forward.Unseen(e.cfg); protects == config.ProtectsRegistry && q.writesTag() && e.cfg.Registry.Backend == nil {
			trace.Note("door", "without registry.backend nobody can say whether the tag exists, so it needs both create and update")
			return door.DecidePush(ctx, e.policy, id, req, trace)
		}
	}
	return e.policy.Explain(ctx, id, req, trace)
}
