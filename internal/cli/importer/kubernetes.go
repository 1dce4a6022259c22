package importer

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/celmap"
)

type kubernetesSettings struct {
	APIVersion string             `json:"apiVersion"`
	Kind       string             `json:"kind"`
	JWT        []jwtAuthenticator `json:"jwt"`
}

type jwtAuthenticator struct {
	Issuer struct {
		URL                  string   `json:"url"`
		DiscoveryURL         string   `json:"discoveryURL"`
		CertificateAuthority string   `json:"certificateAuthority"`
		Audiences            []string `json:"audiences"`
		// AudienceMatchPolicy has one value, MatchAny, which is claimgate's rule too.
		AudienceMatchPolicy string `json:"audienceMatchPolicy"`
	} `json:"issuer"`
	ClaimValidationRules []struct {
		Claim         string `json:"claim"`
		RequiredValue string `json:"requiredValue"`
		celmap.Validation
	} `json:"claimValidationRules"`
	ClaimMappings struct {
		Username claimSource `json:"username"`
		Groups   claimSource `json:"groups"`
	} `json:"claimMappings"`
	UserValidationRules []celmap.Validation `json:"userValidationRules"`
}

type claimSource struct {
	Claim      string `json:"claim"`
	Prefix     string `json:"prefix"`
	Expression string `json:"expression"`
}

func (c *conversion) kubernetes() error {
	var in kubernetesSettings
	if err := c.read(&in); err != nil {
		return err
	}
	if in.Kind != "AuthenticationConfiguration" || len(in.JWT) == 0 {
		return errors.New("want an AuthenticationConfiguration with at least one jwt entry")
	}
	c.out.TokenReview.Enabled, c.out.HTTP.AccessControl = true, &accesscontrol.Config{}
	c.note("tokenReview is on, and accessControl is empty, so these identities have no rights to repositories")
	c.note("claimgate also accepts EdDSA, and a token for 60s after its exp; set algorithms and clockSkew to narrow that")
	for i, jwt := range in.JWT {
		c.out.HTTP.Auth.Bearer.OIDC = append(c.out.HTTP.Auth.Bearer.OIDC, authn.Issuer{
			Issuer: jwt.Issuer.URL, Audiences: jwt.Issuer.Audiences, DiscoveryURL: jwt.Issuer.DiscoveryURL,
			CertificateAuthority: jwt.Issuer.CertificateAuthority, ClaimMapping: c.kubernetesMapping(fmt.Sprintf("jwt[%d]", i), jwt),
		})
	}
	return nil
}

var unmappedUserField = regexp.MustCompile(`\b(?:uid|extra)\b`)

func (c *conversion) kubernetesMapping(path string, jwt jwtAuthenticator) celmap.Config {
	var m celmap.Config
	require := func(expression, message string) {
		m.Validations = append(m.Validations, celmap.Validation{Expression: expression, Message: message})
	}
	// shut takes the place of what cannot be carried over.
	shut := func(field, why string) {
		c.note("%s: not carried over (%s); a validation that is always false stands in its place", field, why)
		require("false", field+" was not imported")
	}
	compiles := func(field string, trial celmap.Config) bool {
		_, err := celmap.Compile(trial)
		if err != nil {
			shut(path+"."+field, err.Error())
		}
		return err == nil
	}
	validate := func(field string, v celmap.Validation) {
		if compiles(field, celmap.Config{Validations: []celmap.Validation{v}}) {
			require(v.Expression, v.Message)
		}
	}

	for i, rule := range jwt.ClaimValidationRules {
		if rule.Claim != "" {
			require(fmt.Sprintf("claims[%q] == %q", rule.Claim, rule.RequiredValue), fmt.Sprintf("the claim %s does not have its required value", rule.Claim))
		}
		if rule.Claim == "" || rule.Expression != "" {
			validate(fmt.Sprintf("claimValidationRules[%d]", i), rule.Validation)
		}
	}

	username, groups := jwt.ClaimMappings.Username, jwt.ClaimMappings.Groups
	switch {
	case username.Claim != "":
		m.Username = fmt.Sprintf("%q + claims[%q]", username.Prefix, username.Claim)
		require(fmt.Sprintf(`claims[%q] != ""`, username.Claim), "the username claim is empty")
		if username.Claim == "email" { // the API server makes this check unasked
			require("claims.?email_verified.orValue(true) == true", "the email address is not verified")
		}
	case username.Expression == "":
		shut(path+".claimMappings.username", "it is missing")
	case compiles("claimMappings.username", celmap.Config{Username: username.Expression}):
		m.Username = username.Expression
	}
	source := groups.Expression
	if groups.Claim != "" {
		source = fmt.Sprintf("claims[?%q].orValue([])", groups.Claim)
	}
	if source != "" && compiles("claimMappings.groups", celmap.Config{Groups: source}) {
		m.Variables = append(m.Variables, celmap.Variable{Name: "groups", Expression: source})
		m.Groups = fmt.Sprintf(`(vars.groups == null ? [] : type(vars.groups) == string ? [vars.groups] : vars.groups).filter(g, g != "").map(g, %q + g)`, groups.Prefix)
	}

	if len(jwt.UserValidationRules) > 0 {
		user := fmt.Sprintf(`{"username": dyn(%s), "groups": dyn(%s)}`, cmp.Or(m.Username, `""`), cmp.Or(m.Groups, "[]"))
		m.Variables = append(m.Variables, celmap.Variable{Name: "user", Expression: user})
	}
	for i, rule := range jwt.UserValidationRules {
		field := fmt.Sprintf("userValidationRules[%d]", i)
		if unmappedUserField.MatchString(rule.Expression) {
			shut(path+"."+field, "claimgate maps no uid or extra")
			continue
		}
		// The comprehension binds the name user, which the rule expects.
		validate(field, celmap.Validation{Expression: "[vars.user].all(user, " + strings.TrimSpace(rule.Expression) + ")", Message: rule.Message})
	}

	harmless := []string{path + ".claimMappings.uid", path + ".claimMappings.extra", path + ".issuer.egressSelectorType"}
	for _, key := range c.unknown {
		if strings.HasPrefix(key, path+".") && !slices.Contains(harmless, key) {
			shut(key, "it is unknown, and may restrict who gets in")
		}
	}
	return m
}
