package config

// Door is the name of a door, which is also its section's key.
type Door string

// The doors that take OIDC tokens.
const (
	DoorRegistry     Door = "registry"
	DoorTokenService Door = "tokenService"
	DoorForwardAuth  Door = "forwardAuth"
	DoorTokenReview  Door = "tokenReview"
	DoorCache        Door = "cache"
	DoorAPIKeys      Door = "apiKeys"
	DoorNuGet        Door = "nuget"
	DoorExchange     Door = "exchange"
)

// The routes that are audited like doors but have no audiences of their own.
const (
	DoorAdmin   Door = "admin"
	DoorMetrics Door = "metrics"
)

// Doors lists the doors that have an audiences key.
var Doors = []Door{DoorRegistry, DoorTokenService, DoorForwardAuth, DoorTokenReview, DoorCache, DoorAPIKeys, DoorNuGet, DoorExchange}

// Serves reports whether door, one of [Doors], is on. The registry's routes always are.
func (c *Config) Serves(door Door) bool {
	return map[Door]bool{
		DoorRegistry: true, DoorTokenService: c.TokenService != nil, DoorForwardAuth: c.ForwardAuth != nil, DoorTokenReview: c.TokenReview.Enabled,
		DoorCache: c.Cache != nil && c.Cache.Backend != nil, DoorAPIKeys: c.APIKeys.Enabled, DoorNuGet: c.NuGet != nil, DoorExchange: c.Exchange != nil,
	}[door]
}

// Protected is what stands behind a door.
type Protected string

// The values of forwardAuth.protects.
const (
	ProtectsRegistry Protected = "registry"
	ProtectsCache    Protected = "cache"
	ProtectsAny      Protected = "any"
)

// Protects returns whose requests door decides one by one, or "".
func (c *Config) Protects(door Door) Protected {
	switch {
	case door == DoorRegistry:
		return ProtectsRegistry
	case door == DoorCache && c.Cache != nil:
		return ProtectsCache
	case door == DoorForwardAuth && c.ForwardAuth != nil:
		return c.ForwardAuth.Protects
	}
	return ""
}
