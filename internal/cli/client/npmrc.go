package client

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

// npmrcValue is what .npmrc takes as it stands: it has comments, quotes and ${VARIABLES}.
var npmrcValue = regexp.MustCompile(`^[\w.~+/=-]+$`)

// Npmrc prepares the .npmrc at path for the credential of the registry's host.
func Npmrc(path string, registry *url.URL) (*File, error) {
	// npm looks a credential up by the URL in its normal form.
	host := strings.TrimSuffix(strings.ToLower(registry.Host), map[string]string{"http": ":80", "https": ":443"}[registry.Scheme])
	earlier := regexp.MustCompile(`(?im)^[ \t]*["']?//` + regexp.QuoteMeta(host) + `/?:(?:_authToken|_auth|_password|username)["']?[ \t]*=.*\n?`)
	f := &File{path: path, edit: func(content []byte, secret string) ([]byte, error) {
		if !npmrcValue.MatchString(secret) {
			return nil, errors.New("the credential has characters that .npmrc would change")
		}
		// It goes first, since after a [section] it would belong to that.
		return fmt.Appendf(nil, "//%s/:_authToken=%s\n%s", host, secret, earlier.ReplaceAll(content, nil)), nil
	}}
	_, err := f.open()
	return f, err
}
