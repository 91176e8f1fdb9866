!> The answer over a horizon or a period, or to coupled equations.
module horizon_outcomes
   use attempts, only: attempt_record
   use kinds, only: dp
   use vocabulary, only: certified, success
   implicit none
   private

   type, public :: horizon_outcome
      !> The caller's room for each X and K'.
      real(dp), pointer, contiguous :: x(:, :, :) => null(), kt(:, :, :) => null()
      !> If associated, a sweep writes the closed loop's transition matrix over each piece,
      !> transposed, and the Gramian G with which the piece maps a change Y of its last X to
      !> Phi'Y (I + GY)^-1 Phi.
      real(dp), pointer, contiguous :: transition(:, :, :) => null(), gramian(:, :, :) => null()
      !> If associated, a column for each of a sweep's `steps` as far as there is room: its piece,
      !> the time to the end of that, its length, the relative errors of X and K, and [X, K'] at its
      !> start and at its collocation points.
      real(dp), pointer, contiguous :: history(:, :) => null()
      integer :: status = success, verdict = certified, steps = 0
      !> The step of bad input, or the time at which a solution ends, as far as that is known.
      real(dp) :: when = 0
      !> The largest relative errors of an X and of a gain.
      real(dp) :: errors(2) = 0
      !> The multipliers of a period's closed loop, or the poles of a game's.
      complex(dp), allocatable :: poles(:)
      !> If coupled equations are `unstable`, the largest direction of a growing form, in the units
      !> in which the states are balanced.
      real(dp), allocatable :: direction(:)
      type(attempt_record), allocatable :: trace(:)
   end type horizon_outcome
end module horizon_outcomes
