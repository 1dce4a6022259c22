package door

import (
	"context"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
	"github.com/claimgate/claimgate/internal/config"
)

// Takes rejects a registry token at a door that guards no registry.
func Takes(cfg *config.Config, name config.Door, id authn.Identity) error {
	if id.Delegated() && cfg.Protects(name) != config.ProtectsRegistry {
		return Rejection("this route takes an OIDC token, not a registry token")
	}
	return nil
}

// DecidePush is for a door that cannot tell create from update, and so needs both. trace may be nil.
func DecidePush(ctx context.Context, policy *accesscontrol.Policy, id authn.Identity, req accesscontrol.Request, trace *celmap.Trace) accesscontrol.Decision {
	var decision accesscontrol.Decision
	for _, req.Action = range []accesscontrol.Action{accesscontrol.Create, accesscontrol.Update} {
		if decision = policy.Explain(ctx, id, req, trace); !decision.Allowed {
			decision.Reason = "push needs " + string(req.Action) + ": " + decision.Reason
			break
		}
	}
	return decision
}
