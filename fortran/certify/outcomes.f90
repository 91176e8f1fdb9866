!> What an attempt at a Riccati equation comes to.
module outcomes
   use kinds, only: dp
   use monitors, only: monitor
   use statuses, only: not_certified
   implicit none
   private

   !> Verdicts, from the worst. A `marginal` X solves the equation with poles on the boundary.
   integer, parameter, public :: rejected = 0, marginal = 1, certified = 2

   !> What is not known, among numbers that cannot be negative.
   real(dp), parameter, public :: unknown = -1

   !> What rounding X to double adds to its relative error, on average.
   real(dp), parameter, public :: rounding = epsilon(1.0_dp)/4

   type, public :: start_report
      integer :: method = 0
      type(monitor) :: watch
      !> The relative size of the last step of doubling.
      real(dp) :: change = 1
      real(dp) :: rcond_u11 = unknown, asymmetry = unknown
   end type start_report

   !> In the caller's units. The poles are allocated only if certification found them.
   type, public :: outcome
      integer :: status = not_certified, verdict = rejected
      !> For bad input, which argument.
      integer :: argument = 0
      logical :: in_real128 = .false.
      !> X is the unrefined start, so its error is no reason to try harder.
      logical :: start_is_kept = .false.
      real(dp) :: error = huge(1.0_dp)
      real(dp), allocatable :: x(:, :), k(:, :)
      complex(dp), allocatable :: poles(:)
      type(start_report) :: start
   contains
      procedure :: is_exact, is_beaten_by
   end type outcome

contains

   pure logical function is_exact(answer)
      class(outcome), intent(in) :: answer

      is_exact = answer%verdict == certified .and. &
                 (answer%error <= 2*rounding .or. answer%start_is_kept)
   end function is_exact

   pure logical function is_beaten_by(answer, verdict, error)
      class(outcome), intent(in) :: answer
      integer, intent(in) :: verdict
      real(dp), intent(in) :: error

      is_beaten_by = verdict > answer%verdict
      if (verdict == answer%verdict .and. verdict /= rejected) is_beaten_by = error < answer%error
   end function is_beaten_by
end module outcomes
