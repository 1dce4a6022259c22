package config

import "slices"

func (c *Config) namedAudiences(door Door) []string {
	switch {
	case door == DoorRegistry:
		return c.Registry.Audiences
	case door == DoorTokenReview:
		return c.TokenReview.Audiences
	case door == DoorAPIKeys:
		return c.APIKeys.Audiences
	case door == DoorTokenService && c.TokenService != nil:
		return c.TokenService.Audiences
	case door == DoorForwardAuth && c.ForwardAuth != nil:
		return c.ForwardAuth.Audiences
	case door == DoorCache && c.Cache != nil:
		return c.Cache.Audiences
	case door == DoorNuGet && c.NuGet != nil:
		return c.NuGet.Audiences
	case door == DoorExchange && c.Exchange != nil:
		return c.Exchange.Audiences
	}
	return nil
}

func (c *Config) entryAudiences() []string {
	var all []string
	for _, issuer := range c.Issuers() {
		all = append(all, issuer.Audiences...)
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// Audiences returns the audiences that open door: those that it names, or else
// all that the entries accept and that neither nuget nor exchange names.
func (c *Config) Audiences(door Door) []string {
	if named := c.namedAudiences(door); len(named) > 0 {
		return named
	}
	reserved := slices.Concat(c.namedAudiences(DoorNuGet), c.namedAudiences(DoorExchange))
	return slices.DeleteFunc(c.entryAudiences(), func(audience string) bool { return slices.Contains(reserved, audience) })
}

// KeyAudiences returns the audiences of the tokens whose API keys open door. A
// key opens what its token would have, so that buying one widens nothing; only
// an audience that apiKeys alone names stands for every door.
func (c *Config) KeyAudiences(door Door) []string {
	own := slices.DeleteFunc(slices.Clone(c.APIKeys.Audiences), func(audience string) bool {
		return slices.ContainsFunc(Doors, func(other Door) bool {
			return other != DoorAPIKeys && slices.Contains(c.namedAudiences(other), audience)
		})
	})
	return slices.Concat(c.Audiences(door), own)
}
