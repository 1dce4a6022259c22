package publishing

import (
	"context"
	"time"

	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/apikey"
	"github.com/claimgate/claimgate/internal/state/trust"
)

// maxOwed bounds the configurations that are remembered while the store is down.
const maxOwed = 100

// Sweeper deletes the keys that a new configuration has ended. It does so once for each: later,
// a key that it would not take comes from a replica whose configuration is newer. It is not safe for concurrent use.
type Sweeper struct {
	seen *door.Config
	// owed holds the configurations whose keys have not been deleted yet, oldest first.
	owed []reign
}

// reign is the policies of a configuration, and the time until which it was in force.
type reign struct {
	declared *trust.Declared
	until    time.Time
}

// SweeperOf returns the process's Sweeper, which is nil while a configuration is only being checked.
func SweeperOf(env *door.Env) *Sweeper {
	s, _ := door.Lasting(env, "publishing sweeper", func(context.Context) (*Sweeper, error) { return &Sweeper{}, nil }) // it cannot fail
	return s
}

// Sweep is a [door.Spec.Upkeep].
func (s *Sweeper) Sweep(ctx context.Context, env *door.Env) error {
	if len(s.owed) > 0 {
		s.owed[len(s.owed)-1].until = time.Now()
	}
	if s.seen != env.Config {
		s.seen = env.Config
		s.owed = append(s.owed[max(len(s.owed)+1-maxOwed, 0):], reign{env.Config.Trust.Declared(), time.Now()})
	}
	for ; len(s.owed) > 0; s.owed = s.owed[1:] {
		if err := apikey.EndNarrowed(ctx, env.Store, s.owed[0].declared, s.owed[0].until); err != nil {
			return err
		}
	}
	return nil
}
