// Package metrics is the door to the server's own metrics, under accessControl.metrics.
package metrics

import (
	"context"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// Door has no keys of its own, and is always on.
type Door struct {
	public bool
}

// Defaults implements [door.Door]. As in zot, a server that authenticates nobody shows its metrics to all.
func (d *Door) Defaults(cfg *door.Config) {
	d.public = len(cfg.Issuers()) == 0 && cfg.HTTP.Auth.Bearer.Cert == "" && cfg.HTTP.AccessControl == nil
}

// Describe implements [door.Door].
func (d *Door) Describe(cfg *door.Config) door.Spec {
	spec := door.Spec{Name: "metrics", On: true, Routes: []string{"/metrics"}, Reload: d.reload}
	if policy := cfg.HTTP.AccessControl; policy != nil {
		if len(policy.Metrics.Users) > 0 {
			spec.Rules = append(spec.Rules, "metrics.users")
		}
		if len(policy.Metrics.AnonymousPolicy) > 0 {
			spec.Rules = append(spec.Rules, "metrics.anonymousPolicy")
		}
	}
	return spec
}

// reload never makes the metrics public, since its cause may be a file that was cut short.
func (d *Door) reload(running *door.Config) (pending []string, _ error) {
	if d.public {
		config.Keep(&pending, "/metrics without a credential", &d.public, door.Find[*Door](running).public)
	}
	return pending, nil
}

// Check implements [door.Door].
func (d *Door) Check(*door.Config, *config.Checker) {}

// Judge implements [door.Door].
func (d *Door) Judge(env *door.Env) (door.Judge, error) {
	if d.public {
		return func(context.Context, door.Case) door.Verdict {
			return door.Verdict{Decision: accesscontrol.Decision{Allowed: true, Rule: "no issuer and no accessControl"}, Settled: true}
		}, nil
	}
	return door.WithAnyone(func(_ context.Context, id authn.Identity, c door.Case) accesscontrol.Decision {
		decision := env.Policy.DecideMetrics(id)
		if !decision.Allowed {
			c.Trace.Fail("policy", "%s", decision.Reason)
			c.Trace.Suggest("list the username in accessControl.metrics.users")
		}
		return decision
	}), nil
}

// Open implements [door.Door].
func (d *Door) Open(gate *door.Gate) (http.Handler, error) {
	if d.public {
		return gate.Metrics, nil
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		rec := audit.Record{Action: "read"}
		v := gate.Judge(r, &rec, audit.Question{}, gate.CallerOf(r))
		if v.Err != nil {
			gate.Refused(w, r, rec, v.Err).Challenge(w).WriteText(w, r)
			return
		}
		gate.Record(r, rec)
		switch {
		case v.Allowed:
			gate.Metrics.ServeHTTP(w, r)
		case v.Identity.Anonymous():
			door.Problemf(http.StatusUnauthorized, "authentication required").Challenge(w).WriteText(w, r)
		default:
			door.Problemf(http.StatusForbidden, "accessControl.metrics does not list the caller").WriteText(w, r)
		}
	}), nil
}
