package server

import (
	"context"
	"errors"
	"maps"
	"os"
	"reflect"
	"slices"
	"time"

	"github.com/claimgate/claimgate/internal/config"
)

// pollEvery is short enough that a change, which must hold still for one round, is live within a second.
const pollEvery = 200 * time.Millisecond

// fileStates maps paths to what they led to, or to nil. Polling follows links
// anew each time, which is how it sees Kubernetes swap a ConfigMap's directory.
type fileStates map[string]os.FileInfo

func statFiles(paths []string) fileStates {
	states := fileStates{}
	states.add(paths)
	return states
}

func (f fileStates) add(paths []string) {
	for _, path := range paths {
		if _, known := f[path]; !known {
			f[path], _ = os.Stat(path) // a missing file is a state too
		}
	}
}

func (f fileStates) equal(other fileStates) bool {
	return maps.EqualFunc(f, other, func(a, b os.FileInfo) bool {
		if a == nil || b == nil {
			return a == b
		}
		return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
	})
}

func (s *Server) watch(ctx context.Context, hangups <-chan os.Signal) {
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for before := s.watched; ; {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			for _, sink := range s.sinks {
				if err := sink.Reopen(); err != nil {
					s.log.Error().Err(err).Msg("cannot reopen a log file")
				}
			}
			s.reload()
		case <-ticker.C:
			// A file that is still being written could be a valid, but wider, policy.
			now := statFiles(slices.Collect(maps.Keys(s.watched)))
			if !now.equal(s.watched) && now.equal(before) {
				s.reload()
			}
			before = now
		}
	}
}

func (s *Server) reload() {
	previous := s.current.Load()
	s.watched = statFiles(s.paths)
	cfg, err := config.Load(s.paths...)
	if cfg != nil {
		s.watched.add(cfg.Files)
	}
	var pending []string
	var next *generation
	if err == nil {
		pending, err = keepFixedSettings(cfg, previous.Config)
	}
	if err == nil {
		next, err = s.build(cfg, previous)
	}
	s.metrics.reloads.WithLabelValues(result(err)).Inc()
	if err != nil {
		s.metrics.configOK.Set(0)
		s.log.Error().Errs("errors", config.Flatten(err)).Msg("reload failed; the previous configuration stays in force")
		// Certificates and secrets must keep rotating while the file is broken.
		s.watched.add(previous.Config.Files)
		if next, err = s.build(previous.Config, previous); err == nil {
			s.activate(next)
		}
		return
	}
	s.metrics.configOK.Set(1)
	s.watched.add(cfg.Files)
	s.activate(next)
	if address, _ := storeURL(cfg.Store); address != s.storeURL { // a file that has gone has changed too
		pending = append(pending, "store.urlFile")
	}
	if wantsPublicMetrics(cfg) && !next.publicMetrics {
		pending = append(pending, "/metrics without a credential")
	}
	if len(pending) > 0 {
		s.log.Warn().Strs("settings", pending).Msg("these settings need a restart, and keep their old values until then")
	}
	s.log.Info().Msg("configuration reloaded")
}

// keepFixedSettings undoes in cfg the changes that need a restart, and names them.
func keepFixedSettings(cfg, running *config.Config) (pending []string, err error) {
	// The likeliest cause is a file that was cut short, and the effect would be to allow everything.
	if cfg.HTTP.AccessControl == nil && running.HTTP.AccessControl != nil {
		return nil, errors.New("http.accessControl: to remove it would allow everything, which needs a restart")
	}
	if c := cfg.Cache; c != nil && (c.AllowPut || c.AllowDelete) && len(cfg.Issuers()) == 0 && len(running.Issuers()) > 0 {
		return nil, errors.New("http.auth.bearer.oidc: to remove the last issuer would let anyone write to the cache, which needs a restart")
	}
	if cfg.Registry.Backend != nil && running.Storage != nil {
		return nil, errors.New("registry.backend: to change from storage to a backend needs a restart")
	}
	if cfg.Storage != nil && running.Registry.Backend != nil {
		return nil, errors.New("storage: to change from a backend to storage needs a restart")
	}
	keep(&pending, "http.address", &cfg.HTTP.Address, running.HTTP.Address)
	keep(&pending, "http.port", &cfg.HTTP.Port, running.HTTP.Port)
	keep(&pending, "storage", &cfg.Storage, running.Storage)
	keep(&pending, "store", &cfg.Store, running.Store)
	keep(&pending, "log.output", &cfg.Log.Output, running.Log.Output)
	keep(&pending, "log.audit", &cfg.Log.Audit, running.Log.Audit)
	if (cfg.HTTP.TLS == nil) != (running.HTTP.TLS == nil) {
		keep(&pending, "http.tls", &cfg.HTTP.TLS, running.HTTP.TLS)
		cfg.Files = append(cfg.Files, running.Files...)
	}
	return pending, nil
}

func keep[T any](pending *[]string, name string, setting *T, running T) {
	if !reflect.DeepEqual(*setting, running) {
		*pending, *setting = append(*pending, name), running
	}
}
