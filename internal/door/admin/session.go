package admin

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/state/store"
)

// SessionLifetime is how long a sign-in lasts. Use does not extend it.
const SessionLifetime = 8 * time.Hour

const (
	signInAction  = "sign-in"
	signOutAction = "sign-out"

	// A session's secret starts with how it began.
	byToken    = "t_"
	byProvider = "p_"
)

// ErrSignedOut means that a secret opens no session: it is unknown or has expired, or its user is no longer admitted.
var ErrSignedOut = errors.New("signed out")

func sign(key []byte, purpose, text string) string {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(purpose + " " + text))
	return hex.EncodeToString(mac.Sum(nil))
}

// sessionHash is what the store knows a secret by. For the admin token's sessions it depends on that token, so they end when it is replaced.
func (a *API) sessionHash(secret string) string {
	key := []byte(byProvider)
	if strings.HasPrefix(secret, byToken) {
		key = a.tokenHash
	}
	return sign(key, "session", secret)
}

// tokenOwner is the owner of the admin token's sessions, by which those of an earlier token are found and ended.
// It is too short to confirm a guess at the token.
func (a *API) tokenOwner() string { return byToken + sign(a.tokenHash, "owner", "")[:4] }

// startSession returns the secret of a new session, if user may read.
func (a *API) startSession(w http.ResponseWriter, r *http.Request, user User) (string, *Refusal) {
	user.inConsole = true
	secret := byProvider + rand.Text()
	if user.holdsToken {
		secret = byToken + rand.Text()
	}
	_, refused := a.perform(w, r, user, signInAction, func() (_ result, err error) {
		now, id := time.Now(), user.identity
		session := store.Session{Hash: a.sessionHash(secret), Owner: a.tokenOwner(), Created: now, Expires: now.Add(SessionLifetime)}
		if !user.holdsToken {
			session.Owner, session.Entry = hex.EncodeToString(hash(id.Entry()+" "+id.Claim("sub"))), id.Entry()
			if session.Claims, err = json.Marshal(id.Claims()); err != nil {
				return result{}, err
			}
		}
		return result{}, a.Store.AddSession(r.Context(), session)
	})
	if refused != nil {
		return "", refused
	}
	return secret, nil
}

func (a *API) refuseSignIn(w http.ResponseWriter, r *http.Request, err error) *Refusal {
	return a.refused(w, r, audit.Record{Action: signInAction, Details: map[string]string{"via": "console"}}, err)
}

// SignInWithToken returns the secret of a new session for the holder of the admin token.
func (a *API) SignInWithToken(w http.ResponseWriter, r *http.Request, token string) (string, *Refusal) {
	if !a.isToken(strings.TrimSpace(token)) {
		return "", a.refuseSignIn(w, r, errNotTheToken)
	}
	return a.startSession(w, r, User{holdsToken: true})
}

// Ticket returns a text for a link, which signs its holder in as the admin token does, until it expires.
func Ticket(token string, expires time.Time) string {
	return ticket(hash(token), strconv.FormatInt(expires.Unix(), 10))
}

func ticket(tokenHash []byte, expires string) string {
	return expires + "." + sign(tokenHash, "ticket", expires)
}

// SignInWithTicket is [API.SignInWithToken] for a [Ticket].
func (a *API) SignInWithTicket(w http.ResponseWriter, r *http.Request, given string) (string, *Refusal) {
	expires, _, _ := strings.Cut(given, ".")
	seconds, err := strconv.ParseInt(expires, 10, 64)
	if err != nil || time.Now().Unix() >= seconds || !a.TakesToken() || !hmac.Equal([]byte(given), []byte(ticket(a.tokenHash, expires))) {
		return "", a.refuseSignIn(w, r, door.Rejection("the link has expired, or is for another server"))
	}
	return a.startSession(w, r, User{holdsToken: true})
}

// Resume returns the user of a session, as today's configuration sees them. Nothing is
// cached, so every replica agrees. The error is [ErrSignedOut], or else the store's.
func (a *API) Resume(ctx context.Context, secret string) (User, error) {
	session, err := a.Store.Session(ctx, a.sessionHash(secret))
	if errors.Is(err, store.ErrNotFound) {
		return User{}, ErrSignedOut
	}
	if err != nil {
		return User{}, err
	}
	return a.userOf(ctx, session)
}

// userOf ends the session if its user is no longer admitted.
func (a *API) userOf(ctx context.Context, session store.Session) (User, error) {
	user := User{inConsole: true, holdsToken: a.TakesToken() && session.Owner == a.tokenOwner()}
	if session.Entry != "" && a.client != nil {
		var err error
		user.identity, err = a.client.tokens.InsecureAssume(ctx, authn.Assumption{Claims: session.Claims, Entry: session.Entry, Expiry: session.Expires})
		if errors.Is(err, authn.ErrUnavailable) {
			return User{}, fmt.Errorf("mapping a session's claims: %w", err)
		}
	}
	if a.allows(ctx, user, accesscontrol.Read) {
		return user, nil
	}
	if err := a.Store.EndSession(ctx, session.Hash); err != nil {
		return User{}, err
	}
	return User{}, ErrSignedOut
}

// endStaleSessions ends, once for each configuration, the sessions that it does not admit.
// Otherwise one that lay unused would work again when its user is listed again.
func (a *API) endStaleSessions(ctx context.Context) error {
	for after := ""; !a.sessionsChecked.Load(); {
		sessions, err := a.Store.Sessions(ctx, after, pageSize)
		if err != nil {
			return err
		}
		for _, session := range sessions {
			if _, err := a.userOf(ctx, session); err != nil && !errors.Is(err, ErrSignedOut) {
				return err
			}
			after = session.Hash
		}
		a.sessionsChecked.Store(len(sessions) < pageSize)
	}
	return nil
}

// SignOut ends the session of user on every replica.
func (a *API) SignOut(w http.ResponseWriter, r *http.Request, user User, secret string) *Refusal {
	_, refused := a.perform(w, r, user, signOutAction, func() (result, error) {
		return result{}, a.Store.EndSession(r.Context(), a.sessionHash(secret))
	})
	return refused
}

// FormToken returns the value that the forms of a session carry, which another site cannot know.
func FormToken(secret string) string { return sign([]byte(secret), "form", "") }
