package audit

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/claimgate/claimgate/internal/audit/logging"
)

// warnEvery is how often the server's log says that the audit log is losing lines.
const warnEvery = 10 * time.Second

// Logs is the server's log and the audit log. Neither can stop or hang those who write to it.
type Logs struct {
	Log zerolog.Logger
	// Trail is nil without an audit log.
	Trail io.Writer

	sinks   []*logging.Sink
	closed  chan struct{}
	watcher sync.WaitGroup
}

// OpenLogs opens log.output and, unless it is empty, log.audit. It registers the metric of their lost lines.
func OpenLogs(output, trail string, metrics prometheus.Registerer) (*Logs, error) {
	l := &Logs{closed: make(chan struct{})}
	open := func(key, name string, batched bool) (*logging.Sink, error) {
		sink, err := logging.Open(name, batched)
		if err != nil {
			l.Close()
			return nil, fmt.Errorf("log.%s: %w", key, err)
		}
		l.sinks = append(l.sinks, sink)
		metrics.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "claimgate_log_lines_lost_total", Help: "Lines that a log's destination did not take.", ConstLabels: prometheus.Labels{"log": key},
		}, func() float64 {
			lost, _ := sink.Lost()
			return float64(lost)
		}))
		return sink, nil
	}
	sink, err := open("output", output, true)
	if err != nil {
		return nil, err
	}
	if l.Log = zerolog.New(sink).With().Timestamp().Logger(); trail == "" {
		return l, nil
	}
	// Not batched: the line is with the operating system before the caller has its answer.
	if sink, err = open("audit", trail, false); err != nil {
		return nil, err
	}
	l.Trail = sink
	l.watcher.Go(func() { l.watch(sink) })
	return l, nil
}

func (l *Logs) watch(trail *logging.Sink) {
	ticker := time.NewTicker(warnEvery)
	defer ticker.Stop()
	var reported uint64
	for open := true; open; {
		select {
		case <-ticker.C:
		case _, open = <-l.closed:
		}
		if lost, cause := trail.Lost(); lost > reported {
			l.Log.Error().Err(cause).Uint64("lines", lost-reported).Msg("the audit log has lost lines")
			reported = lost
		}
	}
}

// Reopen starts new files after the old ones were rotated away.
func (l *Logs) Reopen() error {
	var errs []error
	for _, sink := range l.sinks {
		errs = append(errs, sink.Reopen())
	}
	return errors.Join(errs...)
}

// Close writes the last lines, and waits at most two seconds for each log. l may be nil.
func (l *Logs) Close() {
	if l == nil {
		return
	}
	close(l.closed)
	l.watcher.Wait()
	for i := len(l.sinks) - 1; i >= 0; i-- { // the server's log is the last, to tell of the other
		if err := l.sinks[i].Close(); err != nil && i > 0 {
			l.Log.Error().Err(err).Msg("the audit log has lost lines")
		}
	}
}
