package door

import (
	"context"
	"time"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/state/history"
)

// Inspector explains recorded decisions. It is the way to package inspect, which stands above the doors.
type Inspector interface {
	// Account returns the decisions of one request with their steps, as a value to be encoded as JSON.
	Account(ctx context.Context, lines []audit.Line) any
}

// HistorySettings returns the part of c that concerns the history.
func (c *Config) HistorySettings() history.Settings {
	return history.Settings{Enabled: c.History.Enabled, Retention: time.Duration(c.History.Retention), StoreInUse: c.NeedsStore()}
}
