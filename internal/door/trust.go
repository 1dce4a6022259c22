package door

import "github.com/claimgate/claimgate/internal/config"

// Trust is the part of the configuration that the publishing doors share.
type Trust struct{}

func (t *Trust) check(*Config, *config.Checker) {}
