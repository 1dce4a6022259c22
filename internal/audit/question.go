package audit

import (
	"net/url"

	"github.com/claimgate/claimgate/accesscontrol"
)

// Question is all that a door's judge sees of a request, besides who made it.
type Question struct {
	// Request may also name an action of the door's own, such as "catalog".
	accesscontrol.Request
	// Params holds what only this door knows, under the keys that it declares. None may be a credential.
	Params url.Values
}
