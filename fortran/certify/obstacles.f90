!> The search for a reason in the data why a scaled Riccati equation has no solution. It has one
!> stage, or a cycle of them, whose modes are the multipliers. What is found comes with a witness.
!>
!>   idle_input         Some direction of the inputs has neither an effect nor a cost.
!>   free_input         Some direction of the inputs has no cost, and the pencil is singular.
!>   uncontrollable     No input moves some modes that are not stable, or with `anti` not unstable.
!>   unobservable       The cost does not see some modes on the stability boundary.
!>   boundary           The pencil has eigenvalues on the stability boundary.
!>   infinite_pole      A discrete pencil has the eigenvalue zero, and `anti` asks for its inverse.
!>   cancelling_inputs  Inputs whose costs have opposite signs cancel on such a mode.
module obstacles
   use cycles, only: collapsed
   use definiteness, only: negative_direction
   use dense_dp, only: congruence, mirror_upper, times
   use hautus, only: loses_rank_by_rows, null_direction
   use hidden_modes, only: controlled_pair, dual_pair, fixed_modes, is_graded, undriven_modes, &
                           unseen_modes
   use inverse_dp, only: invert_if_regular
   use kinds, only: dp
   use pencil_tests, only: boundary_eigenvalues, is_singular_at, popov_crossing
   use pencils, only: extended_pencil
   use problems, only: riccati_problem
   use requests, only: request
   use rescaling, only: diagonal_scaling, rescaled
   use stage_lists, only: stages_of
   use staircase, only: after_a_rotation, below_rounding, one_rounding, within_roundings
   use vocabulary, only: boundary_obstacle, cancelling_inputs_obstacle, free_input_obstacle, &
                         idle_input_obstacle, infinite_pole_obstacle, method_auto, none_obstacle, &
                         on_boundary, singular_r, uncontrollable_obstacle, unobservable_obstacle
   implicit none
   private
   public :: find_obstacle, is_obstructed, cost_is_semidefinite, indefinite_weight

   type, public :: witness
      integer :: obstacle = none_obstacle
      !> The modes to blame, or else the direction of the inputs.
      complex(dp), allocatable :: modes(:), direction(:)
      !> Set if the data are only near this obstacle, within a thousand roundings.
      logical :: is_nearly = .false.
   end type witness

contains

   !> Whether an exact obstacle makes the costly attempts pointless.
   logical function is_obstructed(stages, options) result(has)
      type(riccati_problem), intent(in) :: stages(:)
      type(request), intent(in) :: options

      has = .false.
      ! A caller who chooses the poles may want those that look like an obstacle.
      if (options%has_selection) return
      associate (p => stages(1), is_algebraic => size(stages) == 1)
         if (is_algebraic .and. is_graded(p)) then
            has = size(undriven_modes(controlled_pair(p), options%anti)) > 0
            return
         end if
         ! In a search over levels, this is the usual obstacle.
         if (is_algebraic) then
            if (.not. cost_is_semidefinite(p)) has = size(popov_crossing(p)) > 0
         end if
         if (.not. has) has = size(fixed_modes(stages, options%anti, below_rounding)) > 0
         ! "auto" goes on to deflate undamped modes. A named method does not, so it keeps its
         ! attempts.
         if (.not. has .and. (options%method == method_auto .or. .not. options%marginal)) then
            has = size(unseen_modes(stages, &
                                    merge(after_a_rotation, below_rounding, options%marginal))) > 0
         end if
      end associate
   end function is_obstructed

   !> The first obstacle, in the order in which a user would want to hear of them, once every
   !> attempt has ended with the status `failure`. Only then does one count that holds within
   !> rounding, since more precision might have solved the problem.
   type(witness) function find_obstacle(stages, options, failure, scaling) result(found)
      type(riccati_problem), intent(in) :: stages(:)
      type(request), intent(in) :: options
      integer, intent(in) :: failure
      type(diagonal_scaling), intent(in) :: scaling
      ! A pencil that is singular at two arbitrary points is almost surely so everywhere.
      real(dp), parameter :: points(2) = [0.5772156649_dp, -1.2020569032_dp]
      complex(dp), parameter :: origin = 0
      type(riccati_problem) :: whole
      real(dp), allocatable :: m(:, :), l(:, :)
      complex(dp), allocatable :: free(:)
      integer :: k
      logical :: has_pencil, is_singular, is_convex

      allocate (free(0), found%modes(0), found%direction(0))
      do k = 1, merge(size(stages), 0, options%discrete .or. failure == singular_r)
         if (size(free) == 0) free = null_direction(stages(k)%r)
         if (size(free) == 0) cycle
         ! The last columns of the pencil have all that the inputs do, and cost.
         call extended_pencil(stages(k), m, l)
         found%direction = null_direction(m(:, 2*stages(k)%n + 1:))
         if (size(found%direction) > 0) found%obstacle = idle_input_obstacle
         if (.not. is_empty(found)) return
      end do
      call find_uncontrollable(one_rounding, thorough=.false.)
      if (.not. is_empty(found)) return

      whole = stages(1)
      has_pencil = .true.
      if (size(stages) > 1) call collapsed(stages_of(stages), whole, has_pencil)
      is_singular = size(free) > 0
      do k = 1, size(points)
         if (is_singular .and. has_pencil) is_singular = is_singular_at(whole, points(k))
      end do
      if (is_singular) found = witness(free_input_obstacle, found%modes, free)
      if (is_empty(found)) call find_unobservable(one_rounding)

      ! With R > 0 and Q >= 0, only the modes above lie on the boundary. Slow poles merely look so.
      is_convex = size(free) == 0 .and. all([(cost_is_semidefinite(stages(k)), k=1, size(stages))])
      if (is_empty(found) .and. has_pencil .and. .not. is_convex) then
         call blame(found, boundary_obstacle, boundary_eigenvalues(whole, failure == on_boundary))
         if (is_empty(found)) call blame(found, boundary_obstacle, popov_crossing(whole))
      end if
      if (is_empty(found)) call find_uncontrollable(one_rounding, thorough=.true.)
      if (.not. is_empty(found)) return

      call find_uncontrollable(within_roundings, thorough=.false.)
      if (is_empty(found)) call find_unobservable(within_roundings)
      found%is_nearly = .not. is_empty(found)
      if (found%is_nearly .or. size(stages) > 1) return
      if (options%anti .and. options%discrete) then
         if (is_singular_at(whole, 0.0_dp)) call blame(found, infinite_pole_obstacle, [origin])
      end if
      if (.not. is_empty(found)) return
      call blame(found, cancelling_inputs_obstacle, cancelled_modes(whole, options%anti))

   contains

      subroutine find_uncontrollable(tolerance, thorough)
         real(dp), intent(in) :: tolerance
         logical, intent(in) :: thorough
         type(riccati_problem) :: pair

         pair = controlled_pair(stages(1))
         call blame(found, uncontrollable_obstacle, confirmed(pair, scaling%row, -scaling%column, &
                    fixed_modes(stages, options%anti, tolerance, thorough)))
         if (is_empty(found) .and. size(stages) == 1) then
            call blame(found, uncontrollable_obstacle, undriven_modes(pair, options%anti))
         end if
      end subroutine find_uncontrollable

      subroutine find_unobservable(tolerance)
         real(dp), intent(in) :: tolerance
         type(riccati_problem) :: pair
         logical :: ok

         call dual_pair(stages(1), pair, ok)
         if (.not. ok) return
         call blame(found, unobservable_obstacle, confirmed(pair, -scaling%column, scaling%row, &
                    unseen_modes(stages, tolerance)))
      end subroutine find_unobservable

      !> The staircase takes the slow rows of a graded A for rounding errors of the fast ones. The
      !> exponents take the pair back to the caller's units, in which the rows were rounded.
      function confirmed(pair, rows, columns, modes)
         type(riccati_problem), intent(in) :: pair
         integer, intent(in) :: rows(:), columns(:)
         complex(dp), intent(in) :: modes(:)
         complex(dp), allocatable :: confirmed(:)
         type(riccati_problem) :: given
         integer :: i

         given = riccati_problem(pair%n, pair%m, pair%discrete)
         given%a = rescaled(pair%a, rows, columns)
         given%b = rescaled(pair%b, rows, spread(0, 1, size(pair%b, 2)))
         if (allocated(pair%e)) given%e = rescaled(pair%e, rows, columns)
         confirmed = modes
         if (size(stages) > 1 .or. .not. is_graded(given)) return
         confirmed = pack(modes, [(loses_rank_by_rows(given, modes(i)), i=1, size(modes))])
      end function confirmed
   end function find_obstacle

   pure logical function is_empty(found)
      type(witness), intent(in) :: found

      is_empty = found%obstacle == none_obstacle
   end function is_empty

   !> With no modes, nothing is found.
   pure subroutine blame(found, obstacle, modes)
      type(witness), intent(inout) :: found
      integer, intent(in) :: obstacle
      complex(dp), intent(in) :: modes(:)

      found%modes = modes
      if (size(modes) > 0) found%obstacle = obstacle
   end subroutine blame

   !> The modes that have to move, of the states on which B R^-1 B' - G is zero.
   function cancelled_modes(p, anti) result(modes)
      type(riccati_problem), intent(in) :: p
      logical, intent(in) :: anti
      complex(dp), allocatable :: modes(:)
      type(riccati_problem) :: pair
      real(dp), allocatable :: r_inverse(:, :)
      logical :: ok

      allocate (modes(0))
      call invert_if_regular(p%r, r_inverse, ok)
      if (.not. ok) return
      pair = p
      if (allocated(p%s)) pair%a = p%a - times("NT", times("NN", p%b, r_inverse), p%s)
      pair%b = congruence("N", p%b, r_inverse)
      if (allocated(p%g)) pair%b = pair%b - p%g
      where (abs(pair%b) <= epsilon(p%b)*congruence("N", abs(p%b), abs(r_inverse))) pair%b = 0
      modes = undriven_modes(pair, anti)
   end function cancelled_modes

   !> Whether that is plain to see: there is no S or G, and Q and R are semidefinite.
   logical function cost_is_semidefinite(p) result(is)
      type(riccati_problem), intent(in) :: p

      is = .not. (allocated(p%s) .or. allocated(p%g))
      if (is) is = indefinite_weight(p) == " "
   end function cost_is_semidefinite

   !> The letter of the weight that lets the cost be negative, or a blank.
   character(1) function indefinite_weight(p) result(letter)
      type(riccati_problem), intent(in) :: p
      real(dp), allocatable :: joint(:, :)

      letter = "R"
      if (size(negative_direction(p%r)) > 0) return
      letter = "G"
      if (allocated(p%g)) then
         if (size(negative_direction(-p%g)) > 0) return
      end if
      letter = "Q"
      if (size(negative_direction(p%q)) > 0) return
      letter = " "
      if (.not. allocated(p%s)) return
      allocate (joint(p%n + p%m, p%n + p%m))
      joint(:p%n, :p%n) = p%q
      joint(:p%n, p%n + 1:) = p%s
      joint(p%n + 1:, p%n + 1:) = p%r
      call mirror_upper(joint)
      if (size(negative_direction(joint)) > 0) letter = "S"
   end function indefinite_weight
end module obstacles
