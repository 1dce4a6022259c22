package cache

import (
	"cmp"
	"context"
	"fmt"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
)

// Complete is the [door.Spec.Complete] of a door that protects the cache.
func (d *Door) Complete(q *audit.Question) error {
	if d.Cache != nil && q.Action != "" {
		if q.Repository != "" && q.Repository != d.Cache.Repository {
			return fmt.Errorf("for a cache, the policy sees only the repository %q (cache.repository)", d.Cache.Repository)
		}
		// A cache has no references, and every write to it is a create.
		q.Repository, q.Reference = d.Cache.Repository, ""
		if q.Action == accesscontrol.Update || q.Action == accesscontrol.Create {
			q.Action, q.Method = accesscontrol.Create, cmp.Or(q.Method, http.MethodPut)
		}
	}
	return door.CompleteAction(q)
}

// Judge implements [door.Door].
func (d *Door) Judge(env *door.Env) (door.Judge, error) {
	read, write := door.WithAnyone(env.ByPolicy), door.WithToken(env.ByPolicy)
	if d.Cache == nil {
		return door.OnActions(read), nil
	}
	return door.OnActions(func(ctx context.Context, c door.Case) door.Verdict {
		c.Repository = d.Cache.Repository // a replayed question has the name of its day
		if decision, settled := d.Cache.settle(c, len(env.Config.Issuers()) > 0); settled {
			return door.Verdict{Decision: decision, Settled: true}
		}
		if c.Action == accesscontrol.Read {
			return read(ctx, c)
		}
		return write(ctx, c)
	}), nil
}

// settle returns the decision that the cache's settings make alone, before any
// credential is read. If settled is false, the caller's token and the policy decide.
func (cfg *Config) settle(c door.Case, hasIssuers bool) (decision accesscontrol.Decision, settled bool) {
	enabled, flag := cfg.AllowPut, "cache.allowPut"
	switch c.Action {
	case accesscontrol.Read:
		if cfg.ProtectReads {
			return accesscontrol.Decision{}, false
		}
		// Nix sends its credential with every request, and a stale one must not break a read.
		c.Trace.Pass("door", "cache.protectReads is not set, so anyone may read and no credential is looked at")
		return accesscontrol.Decision{Allowed: true, Rule: "cache.protectReads"}, true
	case accesscontrol.Delete:
		enabled, flag = cfg.AllowDelete, "cache.allowDelete"
	default:
	}
	switch {
	case !enabled:
		c.Trace.Fail("door", "%s is not set", flag)
		c.Trace.Suggest("set %s", flag)
		return accesscontrol.Decision{Rule: flag, Reason: flag + " is not set", Message: "this method needs " + flag}, true
	case !hasIssuers:
		c.Trace.Pass("door", "%s is set and no issuer is configured, so anyone may %s", flag, c.Action)
		return accesscontrol.Decision{Allowed: true, Rule: flag}, true
	}
	return accesscontrol.Decision{}, false
}
