package forward

import (
	"context"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/cache"
)

// unseen is what belongs to the proxy's own connection, and is hidden from conditions.
func unseen(cfg *door.Config) accesscontrol.Unseen {
	if len(cfg.HTTP.TrustedProxies) == 0 {
		return accesscontrol.UnseenTLS | accesscontrol.UnseenClient
	}
	return accesscontrol.UnseenTLS
}

// Judge implements [door.Door].
func (d *Door) Judge(env *door.Env) (judge door.Judge, err error) {
	switch d.protects() {
	case door.ProtectsAny:
		return door.OnActions(judgeAny), nil
	case door.ProtectsCache:
		judge, err = door.Find[*cache.Door](env.Config).Judge(env)
	default:
		blind := d.protects() == door.ProtectsRegistry && registryBackend(env.Config) == nil
		judge = door.OnActions(door.WithAnyone(func(ctx context.Context, id authn.Identity, c door.Case) accesscontrol.Decision {
			if blind && writesTag(c.Request) {
				c.Trace.Note("door", "without registry.backend nobody can say whether the tag exists, so it needs both create and update")
				return door.DecidePush(ctx, env.Policy, id, c.Request, c.Trace)
			}
			return env.ByPolicy(ctx, id, c)
		}))
	}
	return func(ctx context.Context, c door.Case) door.Verdict {
		c.Unseen |= unseen(env.Config)
		return judge(ctx, c)
	}, err
}

func writesTag(r accesscontrol.Request) bool {
	return r.Action == accesscontrol.Update || r.Action == accesscontrol.Create && r.Reference != "" && !strings.Contains(r.Reference, ":")
}

func judgeAny(ctx context.Context, c door.Case) door.Verdict {
	v := door.Accepts(ctx, c)
	if v.Err != nil {
		return v
	}
	// No key is given this scope, so this asks whether the credential has scopes at all.
	if !v.Identity.Covers("*", "*", "*") {
		return door.Verdict{Err: door.Rejection("a key that is narrowed to registry scopes opens nothing else")}
	}
	c.Trace.Pass("door", "forwardAuth.protects is any, so every identity passes and accessControl does not apply")
	v.Decision = accesscontrol.Decision{Allowed: true, Rule: "forwardAuth.protects"}
	return v
}
