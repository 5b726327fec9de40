package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/bcrypt"
	"golang.org/x/sys/unix"

	"github.com/bfd-agent/bfd-agent/agent/internal/yamlfile"
	"github.com/bfd-agent/bfd-agent/hal/wire"
)

// The fields of everything that only the file can set.
var (
	fileName = label(4096)

	topFields = fields[Config]{
		newField("orphan-timeout", "", duration(time.Second, 24*time.Hour),
			func(c *Config) *time.Duration { return &c.OrphanTimeout }),
		newField("client-grace", "", duration(0, time.Hour), func(c *Config) *time.Duration { return &c.ClientGrace }),
		newField("journal-size", "", mebibytes(1, 1024), func(c *Config) *int64 { return &c.JournalSize }),
	}

	dynamic     = number[wire.Discriminator](maxStaticDiscriminator+1, math.MaxUint32)
	rangeFields = fields[Range]{
		newField("min", "", dynamic, func(r *Range) *wire.Discriminator { return &r.Min }),
		newField("max", "", dynamic, func(r *Range) *wire.Discriminator { return &r.Max }),
	}

	targetFields = slices.Concat(fields[Target]{
		newField("session", "", label(128), func(t *Target) *string { return &t.Session }),
		newField("hold-down", "", duration(0, MaxHoldDown), func(t *Target) *time.Duration { return &t.HoldDown }),
	}, liftFields(sessionFields, func(t *Target) *Entry { return &t.Request },
		"local", "tx", "rx", "multiplier", "profile", "peer", "interface", "vrf", "multihop"))

	adminDownPolicy = keyword(Probe, "probe", "keep", "withdraw")
	stopPolicy      = keyword(RemoveAtStop, "remove", "keep")

	ruleFields = slices.Concat(fields[Rule]{
		newField("priority", "", number[uint32](1, math.MaxUint32), func(r *Rule) *uint32 { return &r.Priority }),
		newField("from", "", prefix(), func(r *Rule) *netip.Prefix { return &r.From }),
		newField("to", "", prefix(), func(r *Rule) *netip.Prefix { return &r.To }),
		newField("iif", "", device(), func(r *Rule) *string { return &r.Input }),
		newField("oif", "", device(), func(r *Rule) *string { return &r.Output }),
		newField("fwmark", "", number[uint32](1, math.MaxUint32), func(r *Rule) *uint32 { return &r.Mark }),
		newField("fwmask", "", number[uint32](1, math.MaxUint32), func(r *Rule) *uint32 { return &r.MarkMask }),
		newField("table", "", table(), func(r *Rule) *uint32 { return &r.Table }),
		newField("on-admin-down", "", adminDownPolicy, func(r *Rule) *AdminDownPolicy { return &r.OnAdminDown }),
		newField("on-stop", "", stopPolicy, func(r *Rule) *StopPolicy { return &r.OnStop }),
	}, liftFields(targetFields, func(r *Rule) *Target { return &r.Target }, targetFields.keys()...))

	hookFields = slices.Concat(fields[Hook]{
		newList("on", "", keyword(wire.AdminDown, "admin-down", "down", "init", "up"), 4,
			func(h *Hook) *[]wire.State { return &h.On }),
		newField("timeout", "", duration(time.Millisecond, time.Hour),
			func(h *Hook) *time.Duration { return &h.Timeout }),
	}, liftFields(targetFields, func(h *Hook) *Target { return &h.Target }, targetFields.keys()...))

	accessFields = fields[Access]{
		newField("certificate", "", fileName, func(a *Access) *string { return &a.Certificate }),
		newField("key", "", fileName, func(a *Access) *string { return &a.Key }),
		newField("client-ca", "", fileName, func(a *Access) *string { return &a.ClientCA }),
		newField("anonymous", "", keyword(NoAccess, "none", "read-only"),
			func(a *Access) *Permission { return &a.Anonymous }),
	}

	userFields = fields[User]{
		newField("name", "", label(64), func(u *User) *string { return &u.Name }),
		newField("password-hash", "", passwordHash(), func(u *User) *wire.Secret { return &u.PasswordHash }).secret(),
		newField("role", "", keyword(ReadOnly, "read-only", "read-write"),
			func(u *User) *Permission { return &u.Permission }),
	}
)

// MaxHoldDown is the longest hold-down that a client can ask for.
const MaxHoldDown = time.Hour

func table() codec[uint32] {
	c := number[uint32](1, math.MaxUint32)
	byNumber := c.parse
	c.parse = func(text string) (uint32, error) {
		if strings.EqualFold(strings.TrimSpace(text), "main") {
			return unix.RT_TABLE_MAIN, nil
		}
		return byNumber(text)
	}
	return c
}

func passwordHash() codec[wire.Secret] {
	c := secret()
	c.parse = func(text string) (wire.Secret, error) {
		if _, err := bcrypt.Cost([]byte(text)); err != nil {
			return "", errors.New("this is not a bcrypt hash; make one with bfdctl hash-password")
		}
		return wire.Secret(text), nil
	}
	return c
}

// resolve makes t's Request valid, from the session that it names if it does.
func (t *Target) resolve(c *Config) []error {
	if t.Session == "" {
		return append(t.Request.finish(Session), t.checkProfile(c)...)
	}
	if t.asksForSession() {
		return []error{errors.New("session names a static session, so the session's own settings belong there")}
	}
	s := c.sessions[t.Session]
	switch {
	case s == nil:
		return []error{fmt.Errorf("there is no session named %s", yamlfile.Quote(t.Session))}
	case c.Micro(s):
		return []error{fmt.Errorf("session %s is micro-BFD, which steers its LAG and cannot be followed",
			yamlfile.Quote(t.Session))}
	}
	t.Request.Path = s.Path
	return nil
}

// asksForSession reports whether t has any setting of a session of its own.
func (t *Target) asksForSession() bool { return t.Request != Entry{} }

func (t *Target) checkProfile(c *Config) []error {
	if name := t.Request.Profile; name != "" && c.profiles[name] == nil {
		return []error{errNoProfile(name)}
	}
	return nil
}

func (r *Rule) finish(c *Config) []error {
	r.OnAdminDown = cmp.Or(r.OnAdminDown, Probe)
	errs := r.resolve(c)
	if r.Priority == 0 || r.Table == 0 {
		errs = append(errs, errors.New("a rule needs a priority and a table"))
	}
	if r.From.IsValid() && r.To.IsValid() && r.From.Addr().Is4() != r.To.Addr().Is4() {
		errs = append(errs, fmt.Errorf("from %v and to %v are of different address families", r.From, r.To))
	}
	if r.Mark == 0 && r.MarkMask != 0 {
		errs = append(errs, errors.New("fwmask needs fwmark"))
	}
	if r.Mark != 0 && r.MarkMask == 0 {
		r.MarkMask = math.MaxUint32
	}
	return errs
}

func (h *Hook) finish(c *Config) (errs []error) {
	if len(h.Command) == 0 || !strings.HasPrefix(h.Command[0], "/") {
		errs = append(errs, errors.New("a hook needs a command: a list that starts with a program's absolute path"))
	}
	if h.Timeout == 0 {
		h.Timeout = 10 * time.Second
	}
	if h.Session != "" || h.HoldDown != 0 || h.asksForSession() {
		errs = append(errs, h.resolve(c)...)
	}
	return errs
}

func (u *User) finish(c *Config) []error {
	switch {
	case u.Name == "" || u.Permission == 0:
		return []error{errors.New("a user needs a name and a role")}
	case u.PasswordHash == "" && c.Access.ClientCA == "":
		return []error{errors.New("a user needs a password-hash, unless client-ca is set")}
	}
	return nil
}
