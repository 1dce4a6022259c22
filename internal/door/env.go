package door

import (
	"context"
	"io"
	"net/http"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/state/history"
	"github.com/claimgate/claimgate/internal/state/store"
)

// Env is what doors are built from. A reload makes a new one, and new doors.
// Away from a server, as in explain, only Config, Tokens and Policy are set.
type Env struct {
	Config *Config
	Tokens *authn.Authenticator
	Policy *accesscontrol.Policy

	Store     *store.Store
	Recorder  *audit.Recorder
	History   *history.History
	Inspector Inspector
	Limiter   *Limiter // nil without http.rateLimit
	Edge      Edge
	// Secrets reads the files that the configuration names.
	Secrets *config.Secrets
	// Metrics is the server's page of metrics, unguarded.
	Metrics http.Handler
	// Process is nil while a configuration is only being checked.
	Process *Process
}

// Inspector explains recorded decisions. It is the way to package inspect, which stands above the doors.
type Inspector interface {
	// Account returns the decisions of one request with their steps, as a value to be encoded as JSON.
	Account(ctx context.Context, lines []audit.Line) any
}

// Process holds what doors start once and keep across reloads.
type Process struct {
	ctx     context.Context
	started map[string]any
}

// NewProcess returns a Process whose parts run under ctx.
func NewProcess(ctx context.Context) *Process { return &Process{ctx, map[string]any{}} }

// Lasting returns what start returned under that name before, and otherwise calls it.
// While a configuration is only being checked it starts nothing, and returns the zero value.
func Lasting[T any](env *Env, name string, start func(context.Context) (T, error)) (value T, err error) {
	p := env.Process
	if p == nil {
		return value, nil
	}
	if running, ok := p.started[name].(T); ok {
		return running, nil
	}
	if value, err = start(p.ctx); err == nil {
		p.started[name] = value
	}
	return value, err
}

// Close closes the parts that are an [io.Closer].
func (p *Process) Close() {
	for _, part := range p.started {
		if closer, ok := part.(io.Closer); ok {
			_ = closer.Close() // the process is ending
		}
	}
}
