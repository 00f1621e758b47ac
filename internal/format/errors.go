package format

import (
	"errors"
	"fmt"
	"math"
	"reflect"

	"github.com/walstore/walstore/internal/wire"
)

// The root package documents these.
var (
	ErrCorrupt     = errors.New("store is damaged")
	ErrTooLarge    = errors.New("too large")
	ErrInvalid     = errors.New("invalid argument")
	ErrUnsupported = wire.ErrUnsupported
)

// Damage locates bad bytes. It has the fields of walstore.CorruptError.
type Damage struct {
	File        string
	Offset      int64
	Log         string
	First, Last uint64
	Reason      string
	Term        uint64
}

func (e *Damage) Error() string {
	where := fmt.Sprintf("%v: %s at offset %d: %s", ErrCorrupt, e.File, e.Offset, e.Reason)
	switch {
	case e.Log == "":
		return where
	case e.Term != 0 && e.First == e.Last:
		return fmt.Sprintf("%s (log %q, index %d, term %d)", where, e.Log, e.First, e.Term)
	case e.Last == math.MaxUint64:
		return fmt.Sprintf("%s (log %q, indexes %d and later)", where, e.Log, e.First)
	}
	return fmt.Sprintf("%s (log %q, indexes %d to %d)", where, e.Log, e.First, e.Last)
}

// Unwrap returns [ErrCorrupt].
func (e *Damage) Unwrap() error { return ErrCorrupt }

// As lets [errors.As] convert a Damage to a *walstore.CorruptError. It uses reflection,
// because this package cannot import the root package.
func (e *Damage) As(target any) bool {
	public, damage := reflect.ValueOf(target).Elem(), reflect.ValueOf(e)
	if !damage.CanConvert(public.Type()) {
		return false
	}
	public.Set(damage.Convert(public.Type()))
	return true
}

// AsDamage finds the damage in a chain of errors.
func AsDamage(err error) (*Damage, bool) { return errors.AsType[*Damage](err) }
