//go:build unix && !linux && !darwin

package directio

import "errors"

const syncedOpenFlag = 0

func (f *osFile) dropCache()                         {}
func (f *osFile) fallBack(error, []byte, int64) bool { return false }
func (f *osFile) tune(Flag)                          {}
func (f *osFile) Sync(bool) error                    { return classify(f.f.Sync()) }
func (f *osFile) Allocate(_, _ int64) error          { return errors.ErrUnsupported }
