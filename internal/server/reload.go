package server

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
)

// pollEvery is short enough that a change, which must hold still for one round, is seen within half a second.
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
			if err := s.logs.Reopen(); err != nil {
				s.log.Error().Err(err).Msg("cannot reopen a log file")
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
	s.watched = statFiles(s.loader.Paths)
	cfg, err := s.loader.Load()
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
		s.rotate(previous)
		return
	}
	s.metrics.configOK.Set(1)
	s.watched.add(cfg.Files)
	s.activate(next)
	if address, _ := storeURL(cfg.Store); address != s.storeURL { // a file that has gone has changed too
		pending = append(pending, "store.urlFile")
	}
	if len(pending) > 0 {
		s.log.Warn().Strs("settings", pending).Msg("these settings need a restart, and keep their old values until then")
	}
	s.log.Info().Msg("configuration reloaded")
}

// rotate reads the files of the running configuration again. Each one that has gone bad keeps its last good content.
func (s *Server) rotate(running *generation) {
	s.watched.add(running.Config.Files)
	s.secrets.Stale = func(err error) { s.log.Warn().Err(err).Msg("a file keeps its last good content") }
	defer func() { s.secrets.Stale = nil }()
	next, err := s.build(running.Config, running)
	if err != nil {
		s.log.Error().Errs("errors", config.Flatten(err)).Msg("cannot read certificates and secrets again")
		return
	}
	s.activate(next)
	s.log.Info().Msg("certificates and secrets read again")
}

// keepFixedSettings undoes in cfg the changes that need a restart, and names them.
func keepFixedSettings(cfg, running *door.Config) (pending []string, err error) {
	// The likeliest cause is a file that was cut short, and the effect would be to allow everything.
	if cfg.HTTP.AccessControl == nil && running.HTTP.AccessControl != nil {
		return nil, errors.New("http.accessControl: to remove it would allow everything, which needs a restart")
	}
	if pending, err = cfg.Succeed(running); err != nil {
		return nil, err
	}
	config.Keep(&pending, "http.address", &cfg.HTTP.Address, running.HTTP.Address)
	config.Keep(&pending, "http.port", &cfg.HTTP.Port, running.HTTP.Port)
	config.Keep(&pending, "store", &cfg.Store, running.Store)
	config.Keep(&pending, "log.output", &cfg.Log.Output, running.Log.Output)
	config.Keep(&pending, "log.audit", &cfg.Log.Audit, running.Log.Audit)
	if (cfg.HTTP.TLS == nil) != (running.HTTP.TLS == nil) {
		config.Keep(&pending, "http.tls", &cfg.HTTP.TLS, running.HTTP.TLS)
		cfg.Files = append(cfg.Files, running.Files...)
	}
	return pending, nil
}
