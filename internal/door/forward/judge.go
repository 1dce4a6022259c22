package forward

import (
	"context"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/audit"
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
func (d *Door) Judge(env *door.Env) (door.Judge, error) {
	var judge door.Judge
	var err error
	switch d.protects() {
	case door.ProtectsAny:
		return door.OnActions(judgeAny), nil
	case door.ProtectsCache:
		judge, err = door.Find[*cache.Door](env.Config).Judge(env)
	default:
		blind := d.protects() == door.ProtectsRegistry && registryBackend(env.Config) == nil
		// The door never sees the catalog, and so cannot filter it.
		judge = door.OnActions(door.WithAnyone(env.ByGuard(func(q audit.Question) bool { return blind || q.Action == "catalog" })))
	}
	return func(ctx context.Context, c door.Case) door.Verdict {
		c.Unseen |= unseen(env.Config)
		return judge(ctx, c)
	}, err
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
