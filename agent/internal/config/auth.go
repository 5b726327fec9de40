package config

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// Auth is authentication as configured. It never changes once it is valid.
type Auth struct {
	kind   uint8 // the wire.AuthType plus one, so that "none" differs from unset
	keyID  string
	secret wire.Secret
	accept []wire.Key
}

// Keys of the settings that hold secrets.
const (
	KeySecret    = "auth-secret"
	KeySecretHex = "auth-secret-hex" //nolint:gosec // a key's name
	keyAccept    = "auth-accept"
)

var (
	keyID = number[uint8](0, 255)

	authFields = fields[Auth]{
		newField("auth-type", "none, simple, keyed-md5, meticulous-keyed-md5, keyed-sha1 or meticulous-keyed-sha1",
			keyword[uint8](1, AuthTypeNames()...), func(a *Auth) *uint8 { return &a.kind }),
		// Zero is a key ID like any other, so this one is kept as text.
		newField("auth-key-id", "ID of the key that signs", codec[string]{Number, func(text string) (string, error) {
			id, err := keyID.parse(text)
			return keyID.format(id), err
		}, plain}, func(a *Auth) *string { return &a.keyID }),
		newField(KeySecret, "secret of the key that signs", secret(),
			func(a *Auth) *wire.Secret { return &a.secret }).secret(),
		newField(KeySecretHex, "the same in hexadecimal", hexSecret(),
			func(a *Auth) *wire.Secret { return &a.secret }).secret(),
		newList(keyAccept, "more keys to accept, as ID:HEX", codec[wire.Key]{Text, parseKey, formatKey}, maxKeys-1,
			func(a *Auth) *[]wire.Key { return &a.accept }).secret(),
	}
)

func parseKey(text string) (key wire.Key, err error) {
	id, digits, _ := strings.Cut(text, ":")
	key.ID, err = keyID.parse(id)
	if err != nil {
		return key, errors.New("a key is not an ID from 0 to 255, a colon, and a secret in hexadecimal")
	}
	key.Secret, err = hexSecret().parse(digits)
	return key, err
}

func formatKey(key wire.Key) string {
	return keyID.format(key.ID) + ":" + hexSecret().format(key.Secret)
}

// Wire returns the authentication for the HAL. That of nil is none.
func (a *Auth) Wire() wire.Auth {
	if a == nil {
		return wire.Auth{}
	}
	auth := wire.Auth{Type: wire.AuthType(a.kind - 1)}
	if a.secret != "" {
		id, _ := strconv.ParseUint(a.keyID, 10, 8) // zero if left out
		auth.Keys = append([]wire.Key{{ID: uint8(id), Secret: a.secret}}, a.accept...)
	}
	return auth
}

// KeyIDs returns the IDs of the keys, a byte each, with that of the one which signs first.
func (a *Auth) KeyIDs() string {
	var ids []byte
	for _, key := range a.Wire().Keys {
		ids = append(ids, key.ID)
	}
	return string(ids)
}

// AuthTypeNames returns the values of auth-type.
func AuthTypeNames() (names []string) {
	for t := wire.NoAuth; t <= wire.MeticulousKeyedSHA1; t++ {
		names = append(names, t.String())
	}
	return names
}

// Signs reports whether there is a key. It is false of nil.
func (a *Auth) Signs() bool { return a != nil && a.secret != "" }

// Format keeps the secrets out of anything that prints a configuration.
func (a *Auth) Format(f fmt.State, _ rune) { _, _ = fmt.Fprint(f, a.Wire().Type) }

func (a *Auth) validate() error {
	if a.kind == 0 {
		return errors.New("a type is needed: " + strings.Join(AuthTypeNames(), ", "))
	}
	return a.Wire().Validate()
}

// ReadSecret reads a secret from a file, without the newline that ends it.
func ReadSecret(name string) (wire.Secret, error) {
	data, err := textfile.Read(name)
	if err != nil {
		return "", err
	}
	marked := bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff"))
	text, err := textfile.Decode(data)
	text = bytes.TrimRight(text, "\n")
	if err != nil || !marked && !utf8.Valid(data) || bytes.ContainsFunc(text, unicode.IsControl) {
		return "", fmt.Errorf("%s is not one line of UTF-8 text; give a binary secret in hexadecimal", name)
	}
	s, err := secret().parse(string(text))
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return s, nil
}
