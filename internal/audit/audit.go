// Package audit records decisions: in the audit log, in the server's log and as metrics.
package audit

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/claimgate/claimgate/authn"
)

// Outcome is how a decision ended.
type Outcome string

// The outcomes.
const (
	Allowed     Outcome = "allowed"
	Denied      Outcome = "denied"      // the credential is good and the policy says no
	Rejected    Outcome = "rejected"    // the credential is absent or bad
	Invalid     Outcome = "invalid"     // the request is malformed
	Limited     Outcome = "limited"     // by a rate limit
	Unavailable Outcome = "unavailable" // an issuer, the store or a backend failed
)

// OutcomeOf classifies a failed authentication.
func OutcomeOf(err error) Outcome {
	switch authn.AsError(err).Status() {
	case http.StatusUnauthorized:
		return Rejected
	case http.StatusTooManyRequests:
		return Limited
	}
	return Unavailable
}

// Record is one decision. No field may hold a credential.
type Record struct {
	Outcome                       Outcome
	Identity                      authn.Identity
	Action, Repository, Reference string
	Rule, Reason                  string
	Err                           error
	// Asked is what the door's judge was asked, if it was.
	Asked *Question
	// Details holds what is particular to a door, such as the id of a key.
	Details map[string]string
}

// Request is what the server notes about a request when it arrives.
type Request struct {
	ID       string
	Started  time.Time
	ClientIP string
	// Key is the id of the API key that the request used, once that is known.
	Key string
	// Credential is one that was refused. Only a bounded summary of it may be recorded.
	Credential string
}

type requestKey struct{}

// NewContext returns ctx with req in it.
func NewContext(ctx context.Context, req *Request) context.Context {
	return context.WithValue(ctx, requestKey{}, req)
}

// FromContext returns the request in ctx, or a blank one.
func FromContext(ctx context.Context) *Request {
	if req, ok := ctx.Value(requestKey{}).(*Request); ok {
		return req
	}
	return &Request{Started: time.Now()}
}

// Recorder takes the decisions of all doors. It is safe for concurrent use.
type Recorder struct {
	log       zerolog.Logger
	audit     zerolog.Logger
	decisions *prometheus.CounterVec
	latency   *prometheus.HistogramVec

	mu     sync.RWMutex
	series map[seriesKey]series
}

type seriesKey struct {
	door    string
	outcome Outcome
}

// series saves the look-up by label values, which costs as much as a decision.
type series struct {
	count   prometheus.Counter
	latency prometheus.Observer
}

// NewRecorder returns a recorder that logs to log, audits to trail unless that is nil, and registers its metrics.
func NewRecorder(log zerolog.Logger, trail io.Writer, metrics prometheus.Registerer) *Recorder {
	r := &Recorder{
		log: log, audit: zerolog.Nop(), series: map[seriesKey]series{},
		decisions: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "claimgate_decisions_total", Help: "Decisions by door and outcome.",
		}, []string{"door", "outcome"}),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "claimgate_decision_duration_seconds", Help: "Time from a request's arrival to its decision.",
			Buckets: prometheus.ExponentialBuckets(10e-6, 4, 11),
		}, []string{"door"}),
	}
	if trail != nil {
		r.audit = zerolog.New(trail)
	}
	metrics.MustRegister(r.decisions, r.latency)
	return r
}

// Log returns the server's log.
func (r *Recorder) Log() *zerolog.Logger { return &r.log }

func (r *Recorder) seriesOf(key seriesKey) series {
	r.mu.RLock()
	s, ok := r.series[key]
	r.mu.RUnlock()
	if !ok {
		s = series{r.decisions.WithLabelValues(key.door, string(key.outcome)), r.latency.WithLabelValues(key.door)}
		r.mu.Lock()
		r.series[key] = s
		r.mu.Unlock()
	}
	return s
}

// Record notes one decision of door.
func (r *Recorder) Record(ctx context.Context, door string, rec Record) {
	req, now := FromContext(ctx), time.Now()
	s := r.seriesOf(seriesKey{door, rec.Outcome})
	s.count.Inc()
	s.latency.Observe(now.Sub(req.Started).Seconds())

	// Log has no level, so that log.level cannot silence the audit log.
	if line := r.audit.Log(); line != nil {
		claim := describe(line.Str("time", now.UTC().Format(time.RFC3339Nano)), door, req, &rec)
		if trace := RunOf(claim); len(trace) > 0 {
			ci := zerolog.Dict()
			for _, name := range runClaims {
				optional(ci, name, trace[name])
			}
			line.Dict("ci", ci)
		}
		line.Send()
	}

	level := zerolog.InfoLevel
	switch {
	case rec.Outcome == Unavailable:
		level = zerolog.WarnLevel
	case rec.Outcome == Allowed && rec.Details == nil, rec.Outcome == Rejected && (rec.Err == nil || errors.Is(rec.Err, authn.ErrNoCredential)):
		level = zerolog.DebugLevel // every registry client begins without a credential
	}
	if line := r.log.WithLevel(level); line != nil {
		describe(line, door, req, &rec)
		line.Msg("decision")
	}
}

// describe adds rec to line, and returns the way to the caller's verified claims.
func describe(line *zerolog.Event, door string, req *Request, rec *Record) (claim func(string) string) {
	claim = rec.Identity.Claim
	if failure, ok := errors.AsType[*authn.Error](rec.Err); ok && failure.Claims != nil {
		claim = func(name string) string {
			if value := failure.Claims[name]; value != nil {
				return fmt.Sprint(value)
			}
			return ""
		}
	}
	line.Str("request_id", req.ID).Str("door", door).Str("outcome", string(rec.Outcome))
	optional(line, "client_ip", req.ClientIP)
	optional(line, "issuer", claim("iss"))
	optional(line, "subject", claim("sub"))
	optional(line, "username", rec.Identity.Username())
	optional(line, "action", rec.Action)
	optional(line, "repository", rec.Repository)
	optional(line, "reference", rec.Reference)
	optional(line, "rule", rec.Rule)
	optional(line, "reason", rec.Reason)
	optional(line, "key_id", req.Key)
	if rec.Err != nil {
		optional(line, "error", rec.Err.Error())
	}
	for name, value := range rec.Details {
		if value != "" {
			line.Str(name, value)
		}
	}
	return claim
}

const maxFieldBytes = 2048

func optional(line *zerolog.Event, name, value string) {
	if len(value) > maxFieldBytes {
		value = strings.ToValidUTF8(value[:maxFieldBytes], "") + "…"
	}
	if value != "" {
		line.Str(name, value)
	}
}

// runClaims trace a run on GitHub, Forgejo, GitLab or Buildkite.
var runClaims = []string{
	"repository", "project_path", "pipeline_slug", "ref", "build_branch", "environment", "event_name", "pipeline_source",
	"workflow", "workflow_ref", "job_workflow_ref", "ci_config_ref_uri", "sha", "build_commit",
	"run_id", "run_attempt", "pipeline_id", "job_id", "build_number",
}

// RunOf returns the claims that trace a CI run.
func RunOf(claim func(name string) string) map[string]string {
	run := map[string]string{}
	for _, name := range runClaims {
		if value := claim(name); value != "" {
			run[name] = value
		}
	}
	return run
}
